"""The files in a results folder, other than the report."""
