"""Which goals give way: by their priorities, or by their points."""
