"""The shape of an Abaqus or CalculiX element, from the name of its type."""

import re
from typing import NamedTuple

from jaxemu._errors import InputError

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}

# A name is a family, a number, and letters for the formulation, which leave the shape alone. In these families
# the number counts the nodes.
_BY_NODES = [
    (r"(?:(?:C|DC|DCC|AC|EC|EMC|FC|Q|QEC|COH|COD)3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:GK3D(?=[68]N?$)|F3D(?=[68]))(\d)", _SOLIDS),
    (r"(?:CPS|CPEG?|CG?AX|CAXA|(?:DC|DCC|AC|EMC|COH|COD)(?:2D|AX)|WARP2D|GK(?:PS|PE|AX)(?=4))(\d)", _FACES),
    (r"(?:S|DS|STRI|(?:M|SFM|R|F|ASI)3D)(\d)", _FACES),
    (r"(?:(?:T|RB|FP)[23]D|(?:DC|DCC|AC)1D|(?:R|F|ASI)(?:2D|AX)|DCCAX)(\d)", {2: "line", 3: "line"}),
]
# In beams, pipes and axisymmetric shells it is the order. Only the second has a middle node.
_BY_ORDER = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|SAXA|(?:SF)?MG?AX)([123])|FRAME[23]D"
# Springs, masses, connectors, contact and particles fill no region, and infinite elements no finite one.
_NO_REGION = (
    r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|CONN[23]D|D?GAP|JOINT|DCOUP|ITS|ITT|ISL|IRS|PSI|DRAG|FLINK|FPC|P[CD]3D"
    r"|A?CIN|D$"
)


class ElementType(NamedTuple):
    shape: str
    nodes: int
    """The fewest nodes that an element lists. More may follow, such as one that orients a beam."""
    corners: tuple[int, ...]


def element_type(name: str) -> ElementType | None:
    """`None` for an element that is no part of the model's region."""
    if re.match(_NO_REGION, name):
        return None
    for pattern, shapes in _BY_NODES:
        if (found := re.match(pattern, name)) and (count := int(found[1])) in shapes:
            if shapes[count] == "line":
                return _line(count)
            # A brick of 27 nodes may leave out the six at the centres of its faces.
            return ElementType(shapes[count], min(count, 21), tuple(range(min(count, 8))))
    if found := re.match(_BY_ORDER, name):
        return _line(3 if found[1] == "2" else 2)
    raise InputError(
        f"elements of type {name} are not supported; give them a standard type of the same shape"
    )


def _line(nodes: int) -> ElementType:
    """Unlike other formats, Abaqus lists a line's middle node between its ends."""
    return ElementType("line", nodes, (0, nodes - 1))
