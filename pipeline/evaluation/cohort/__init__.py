"""A study's figures: pass rates, population DVHs and paired differences."""
