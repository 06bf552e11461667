"""Goals as data, and their parsers."""
