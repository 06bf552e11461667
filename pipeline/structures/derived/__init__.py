"""Structures that are worked out from a target and the body."""
