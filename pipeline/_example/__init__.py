"""The synthetic example patient."""
