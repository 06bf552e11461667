"""A small reader per beamlet format, each giving one `Influence`."""
