"""Boundary integral operators at linear cost. docs/method.md explains the splitting."""
