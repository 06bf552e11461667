"""The doses that a plan is compared with, each as the dose of a whole course."""

from pipeline._references.load import load_references
from pipeline._references.reference import Reference

__all__ = ["Reference", "load_references"]
