"""GMRES, and the preconditioners that keep its iterations few."""
