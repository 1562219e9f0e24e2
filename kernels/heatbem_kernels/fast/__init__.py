"""Boundary integral operators at linear cost. docs/numerics.md explains the splitting."""
