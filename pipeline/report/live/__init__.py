"""A trade-off between two goals, and all that the live page is sent to draw."""
