"""Beamlet doses calculated from the CT."""

from pipeline.engines.protons.calculate import calculate_beamlets
