"""Mesh files: from any format to a boundary with its groups.

STL, OBJ, OFF, PLY, WKT, Gmsh and Abaqus have readers here. meshio drops their groups or refuses their everyday forms,
and trimesh renumbers the faces, by which users name them. meshio reads all other formats.

No reader drops a part of the shape in silence. It refuses a file that it knows to have read in part, and it warns where
what it leaves out may or may not belong to the body.
"""
