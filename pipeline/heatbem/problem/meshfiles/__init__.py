"""Mesh files: from any format to a boundary with its groups.

STL, OBJ, OFF, PLY, WKT and Abaqus have readers here. meshio drops their groups or refuses their everyday forms, and
trimesh renumbers the faces, by which users name them.
"""
