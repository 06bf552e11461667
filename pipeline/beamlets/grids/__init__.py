"""Formats with one dose grid per beamlet."""
