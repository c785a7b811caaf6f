"""Abaqus and CalculiX input files: flat ones, and assemblies of parts that each number their own nodes."""

import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu.domains._mesh import MAX_NODES

from .abaqus_cards import Card, read_cards
from .abaqus_elements import element_type
from .pieces import Piece, numbered

_WRITE_OUT = "import the file into Abaqus/CAE and write it out again, which lists every node and element"
# These make or move nodes or elements, so that passing over them would give another mesh.
_UNSUPPORTED = ("NCOPY", "NMAP", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")


class _Part:
    """The nodes and elements of a part, of an instance, or of a file that has neither."""

    def __init__(self, original: "_Part | None" = None) -> None:
        self.nodes: dict[int, list[float]] = dict(original.nodes) if original else {}
        self.elements: dict[int, tuple[str, list[int]]] = dict(original.elements) if original else {}
        self._sets: dict[str, list[int]] = defaultdict(list)
        self._origin, self._axes = np.zeros(3), np.eye(3)

    def take(self, card: Card) -> None:
        """Add what a card says about the mesh, if anything."""
        if card.keyword in _UNSUPPORTED:
            raise InputError(f"it is not supported; {_WRITE_OUT}")
        readers = {
            "NODE": self._read_nodes,
            "ELEMENT": self._read_elements,
            "SYSTEM": self._read_system,
            "NSET": self._read_set,
            "NGEN": self._generate_nodes,
            "NFILL": self._fill_nodes,
            "ELGEN": self._generate_elements,
        }
        if card.keyword in readers:
            readers[card.keyword](card)

    def piece(self, name: str = "") -> Piece:
        shapes = defaultdict(list)
        for shape, nodes in self.elements.values():
            shapes[shape, len(nodes)].append(nodes)
        blocks = [(shape, np.array(rows)) for (shape, _), rows in shapes.items()]
        points = np.array(list(self.nodes.values())).reshape(-1, 3)
        return numbered(np.array(list(self.nodes), np.int64), points, blocks)._replace(name=name)

    def _add_nodes(self, card: Card, numbers: list[int], points: np.ndarray) -> None:
        self.nodes.update(zip(numbers, points.tolist(), strict=True))
        self._sets[card.name("NSET")] += numbers

    def _read_nodes(self, card: Card) -> None:
        rows = np.array(list(card.rows(4))).reshape(-1, 4)
        points, system = rows[:, 1:], card.name("SYSTEM")[:1]
        if system in ("C", "S"):  # Cylindrical (r, theta, z) or spherical (r, theta, phi), in degrees.
            radius, around, height = points[:, 0], np.radians(points[:, 1]), points[:, 2]
            if system == "S":
                radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
            points = np.stack([radius * np.cos(around), radius * np.sin(around), height], axis=1)
        self._add_nodes(card, rows[:, 0].astype(np.int64).tolist(), self._origin + points @ self._axes)

    def _read_system(self, card: Card) -> None:
        """Later nodes are in a frame given by its origin, a point on its x-axis and one in its x-y plane."""
        origin, on_axis, in_plane = np.array([*card.rows(6), [0] * 6, [0] * 6][:2]).reshape(4, 3)[:3]
        self._origin, self._axes = origin, np.eye(3)
        if card.lines and any(word.strip() for word in card.lines[0].split(",")[3:]):
            x = on_axis - origin
            z = np.cross(x, in_plane - origin) if len(card.lines) > 1 else np.array([0.0, 0.0, 1.0])
            y = np.cross(z, x)
            self._axes = np.array([_unit(np.cross(y, z)), _unit(y), _unit(z)])

    def _read_elements(self, card: Card) -> None:
        name = card.name("TYPE")
        if (kind := element_type(name)) is None:
            return
        record: list[int] = []
        for line in card.lines:
            words = line.replace(",", " ").split()
            record += map(int, words)
            # A line holds 16 numbers, so a full one of an element with optional nodes may go on.
            goes_on = len(words) == 16 and line.endswith(",") and (kind.nodes != 15 or "15V" in name)
            if len(record) > kind.nodes and not goes_on:
                self.elements[record[0]] = kind.shape, [record[1 + i] for i in kind.corners]
                record = []
        if record:
            raise InputError(f"element {record[0]} has fewer than the {kind.nodes} nodes of a {name}")

    def _read_set(self, card: Card) -> None:
        if "INSTANCE" in card.parameters:
            return
        members = self._sets[card.name("NSET")]
        for line in card.lines:
            words = [word.strip().upper() for word in line.split(",") if word.strip()]
            if "GENERATE" in card.parameters and all(map(str.isdecimal, words)):
                members += _numbers(*map(int, words[:3]))
            else:
                members += [
                    n for word in words for n in ([int(word)] if word.isdecimal() else self._sets[word])
                ]
        if "UNSORTED" not in card.parameters:
            members[:] = sorted(set(members))

    def _generate_nodes(self, card: Card) -> None:
        """Nodes at even steps along the straight line between two others."""
        if card.name("LINE") not in ("", "L"):
            raise InputError(f"only straight lines of nodes are supported; {_WRITE_OUT}")
        for first, last, step in card.rows(3):
            numbers = _numbers(int(first), int(last), int(step))
            self._between(card, numbers, np.linspace(0, 1, len(numbers)))
        self._sets[card.name("NSET")].sort()

    def _fill_nodes(self, card: Card) -> None:
        """Nodes between each pair from two sets, at steps that each are the last one over `BIAS`."""
        if card.parameters.keys() & {"SINGULAR", "TWOSTEP"}:
            raise InputError(f"SINGULAR and TWO STEP are not supported; {_WRITE_OUT}")
        for line in card.lines:
            first, second, count, step = [*(word.strip().upper() for word in line.split(",")), ""][:4]
            for start, end in list(zip(self._sets[first], self._sets[second], strict=False)):
                numbers = [*_numbers(start, start + (int(count) - 1) * int(step or 1), int(step or 1)), end]
                steps = float(card.name("BIAS") or 1) ** -np.arange(int(count))
                self._between(card, numbers, np.cumsum([0, *steps]) / steps.sum())
        self._sets[card.name("NSET")] = sorted(set(self._sets[card.name("NSET")]))

    def _between(self, card: Card, numbers: list[int], shares: np.ndarray) -> None:
        start, end = np.array(self.nodes[numbers[0]]), np.array(self.nodes[numbers[-1]])
        self._add_nodes(card, numbers, start + shares[:, None] * (end - start))

    def _generate_elements(self, card: Card) -> None:
        """Copies of an element along up to three directions, each with its steps in node and element numbers."""
        for master, *rest in card.rows(10):
            if int(master) not in self.elements:
                continue  # It is a spring or the like.
            counts, node_steps, steps = (np.array([int(n) or 1 for n in rest[i::3]]) for i in range(3))
            check_limit(
                int(counts.prod(dtype=float)), MAX_NODES, "the number of elements", "correct the line"
            )
            shape, nodes = self.elements[int(master)]
            for place in itertools.product(*map(range, counts[::-1])):
                shift = int(node_steps[::-1] @ place)
                self.elements[int(master + steps[::-1] @ place)] = shape, [node + shift for node in nodes]


def _numbers(first: int, last: int | None = None, step: int = 1) -> list[int]:
    last, step = first if last is None else last, step or 1
    numbers = range(first, last + (1 if step > 0 else -1), step)
    check_limit(len(numbers), MAX_NODES, "the number of nodes", "correct the line")
    return list(numbers)


def _unit(vector: np.ndarray) -> np.ndarray:
    if not vector.any():
        raise InputError("two points that should give a direction are the same")
    return vector / np.linalg.norm(vector)


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """An instance is first translated, and then turned about the line through two points."""
    from scipy.spatial.transform import Rotation

    shift, turn = np.array([*instance.rows(7), [0] * 7, [0] * 7][:2])
    points = points + shift[:3]
    if turn[6]:
        matrix = Rotation.from_rotvec(turn[6] * _unit(turn[3:6] - turn[:3]), degrees=True).as_matrix()
        # Rounding keeps right angles exact, and with them a plane model in its plane.
        points = turn[:3] + (points - turn[:3]) @ matrix.round(15).T
    return points


def read_abaqus(path: Path) -> list[Piece]:
    """A piece for each instance, in its place, and one for whatever lies outside the parts."""
    parts: dict[str, _Part] = {}
    pieces, instance = [], None
    current = outside = _Part()
    for card in read_cards(path):
        try:
            if card.keyword == "PART":
                current = parts[card.name("NAME")] = _Part()
            elif card.keyword == "INSTANCE":
                if card.name("PART") not in parts:
                    raise InputError(f"its part is not defined in the file; {_WRITE_OUT}")
                current, instance = _Part(parts[card.name("PART")]), card
            elif card.keyword == "ENDINSTANCE" and instance is not None:
                piece = current.piece(instance.parameters.get("NAME", ""))
                pieces.append(piece._replace(points=_placed(piece.points, instance)))
                current, instance = outside, None
            elif card.keyword == "ENDPART":
                current = outside
            else:
                current.take(card)
        except (ValueError, KeyError) as error:
            cause = f"node {error} is not defined" if isinstance(error, KeyError) else str(error)
            if any("<" in line for line in card.lines):
                cause = f"values from *PARAMETER are not supported; {_WRITE_OUT}"
            raise InputError(f"at *{card.keyword} in {card.place}, {cause}") from error
    if current is not outside:
        raise InputError("it ends inside a part or an instance, so it is cut short")
    return [*(pieces or (part.piece(name) for name, part in parts.items())), outside.piece()]
