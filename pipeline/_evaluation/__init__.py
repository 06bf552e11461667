"""What a dose gives each structure: DVHs, statistics and verdicts."""
