"""Deliverable plans: the leaves and MU of arcs and sliding windows, as a solver's variables."""
