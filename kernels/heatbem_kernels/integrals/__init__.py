"""Integrals of the heat kernel: in time, over one simplex, and over pairs of simplices."""
