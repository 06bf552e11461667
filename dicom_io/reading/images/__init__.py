"""The pixels of images and dose grids, and where they lie."""
