"""Planning a whole study, and summing it up."""
