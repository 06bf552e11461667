"""Formats that hold a whole influence matrix."""
