"""The beam model that a run uses: a given one, or one fitted to a clinic's dose."""
