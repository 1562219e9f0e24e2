"""Space-time meshes, the piecewise polynomials on them, and the projection of data onto those."""
