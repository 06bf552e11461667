"""The doses that a plan is compared with, each as the dose of a whole course."""
