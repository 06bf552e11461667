"""What a dose does beyond its Gy: the LET of protons, and the risk of a complication."""
