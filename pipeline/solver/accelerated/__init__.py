"""Accelerated DVSF. docs/solvers.md explains the method."""
