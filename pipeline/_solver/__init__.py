"""From a matrix, regions and goals to beamlet weights. Arrays only: no files."""
