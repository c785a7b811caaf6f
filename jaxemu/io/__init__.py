"""Tables, inputs' laws, GSLIB grids, NURBS geometry, meshes and the folders of studies."""

from jaxemu._study import read_study

from ._export import write_field
from ._gslib import read_gslib, write_gslib
from ._laws import read_laws
from ._mesh import write_mesh
from ._meshes import read_mesh
from ._nurbs import read_nurbs
from ._tables import read_table
from ._windows import windows

__all__ = [
    "read_gslib",
    "read_laws",
    "read_mesh",
    "read_nurbs",
    "read_study",
    "read_table",
    "windows",
    "write_field",
    "write_gslib",
    "write_mesh",
]
