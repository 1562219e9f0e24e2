"""Closed polygonal and polyhedral surfaces: checks, orientation, first meshes and point location."""
