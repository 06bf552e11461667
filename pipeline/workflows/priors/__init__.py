"""Earlier courses and earlier scans: finding them, and laying them on this patient."""
