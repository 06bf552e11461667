"""From contours to volumes, occupancy and sample points on a dose grid."""
