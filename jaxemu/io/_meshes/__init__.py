"""Meshes from the files of finite-element tools.

Gmsh, Abaqus and VTK files are parsed here, because meshio misreads or refuses common ones: it knows no parts or
instances, keeps only a file's last piece, and skips cells of kinds that it lacks. meshio reads the other formats.
"""

from .read import read_mesh, read_numbered_mesh

__all__ = ["read_mesh", "read_numbered_mesh"]
