"""Planning a whole study."""
