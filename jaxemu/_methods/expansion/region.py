"""A domain as the solvers see it: nodes, weights and probes, in coordinates about an origin of its own.

A point that is a node of a mesh or a cloud carries its number in one more column, so that what is known at
the nodes is looked up and not computed again.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_points
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.quasi import normal_points
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu.domains import Box, Mesh, Nurbs, Points
from jaxemu.domains._nurbs import span_rule, tensor_rule
from jaxemu.domains._rounding import centred, exact
from jaxemu_kernels.staging import bucket

Domain = Box | Points | Mesh | Nurbs | tuple[Nurbs, ...]

_PROBES = 1100
# Past this many directions a product of Gauss rules has too few nodes in each.
_MAX_PRODUCT_RULE = 5


def safe_ratio(part: Any, whole: Any) -> Any:
    """`part / whole`, or `part` where `whole` is zero."""
    return part / namespace(whole).where(whole == 0, 1, whole)


def padded(points: Data, weights: Data) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights at one of a few sizes, filled up with weightless copies of the last node."""
    extra = bucket(len(points), steps=16 if 2048 < len(points) <= 8192 else 8) - len(points)
    return (
        to_device(namespace(points).pad(points, ((0, extra), (0, 0)), mode="edge")),
        to_device(namespace(weights).pad(weights, (0, extra))),
    )


def as_domain(domain: Any) -> Domain:
    """Check a caller's domain. A list of one patch is that patch."""
    if isinstance(domain, list | tuple) and domain and all(isinstance(patch, Nurbs) for patch in domain):
        if len({(len(patch.knots), patch.control_points.shape[-1]) for patch in domain}) > 1:
            raise InputError(
                "domain has patches of different dimensions; give only curves, surfaces or solids"
            )
        return domain[0] if len(domain) == 1 else tuple(domain)
    if not isinstance(domain, Box | Points | Mesh | Nurbs):
        raise InputError(
            "domain must be a Box, Points, Mesh or Nurbs of jaxemu.domains, or a list of Nurbs, not "
            f"{type(domain).__name__}; for an array of points pass jaxemu.domains.Points(points)"
        )
    return domain


def patches_of(domain: Domain) -> tuple[Nurbs, ...]:
    """The NURBS patches, of which other domains have none."""
    return domain if isinstance(domain, tuple) else (domain,) if isinstance(domain, Nurbs) else ()


def on_patches(domain: Nurbs | tuple[Nurbs, ...], x: Any, name: str) -> jax.Array:
    """The physical points of a caller's parameters. With several patches, the last column names the patch."""
    if isinstance(domain, Nurbs):
        return domain._points(domain._read(x, name))
    rows, rank = as_points(x, name)[0], len(domain[0].knots)
    if rows.shape[1] != rank + 1:
        raise InputError(
            f"{name} must have shape (n, {rank + 1}), the {rank} parameter(s) and then the patch's number, "
            f"but has shape {np.shape(x)}"
        )
    if isinstance(rows, np.ndarray) and (unknown := ~np.isin(rows[:, -1], range(len(domain)))).any():
        raise InputError(
            f"{name} names patch {rows[unknown.argmax(), -1]:g} in row {unknown.argmax()}, but the patches are "
            f"0 to {len(domain) - 1}"
        )
    return _select(domain, domain[0]._read(rows[:, :-1], name), to_device(rows[:, -1:]))


@jax.jit
def _select(patches: tuple[Nurbs, ...], u: jax.Array, number: jax.Array) -> jax.Array:
    parts = [jnp.where(jnp.round(number) == i, patch._points(u), 0) for i, patch in enumerate(patches)]
    return functools.reduce(jnp.add, parts)


def unit_probes(dimension: int, budget: int = _PROBES) -> np.ndarray:
    """Points that fill the unit cube and reach its corners, or two of them in many dimensions."""
    count = int(budget ** (1 / dimension))
    if count >= 3:
        return tensor_rule([(np.linspace(0, 1, count), np.ones(count))] * dimension)[0]
    return np.concatenate([np.zeros((1, dimension)), np.ones((1, dimension)), _sobol(1024, dimension)])


def _sobol(count: int, dimension: int) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(normal_points(count, dimension))


def _line_rule(breaks: tuple[float, ...], count: float, least: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` Gauss nodes, none of whose rules straddles a break."""
    order = max(int(count / (len(breaks) - 1) + 1e-6), least)
    parts = -(-order // 96)
    ends = np.interp(np.arange((len(breaks) - 1) * parts + 1) / parts, np.arange(len(breaks)), breaks)
    return span_rule(tuple(ends.tolist()), order // parts)


@dataclasses.dataclass(frozen=True)
class Region:
    """`lower` and `upper` bound the domain. `nodes` and `weights` are those of a mesh or a cloud."""

    domain: Domain
    columns: Columns
    origin: Data
    lower: Data
    upper: Data
    nodes: Data | None = None
    weights: Data | None = None

    @classmethod
    def of(cls, domain: Domain) -> "Region":
        if isinstance(domain, Box):
            lower, upper = domain._corners()
            origin, half = (lower + upper) / 2, (upper - lower) / 2
            return cls(domain, Columns.of(origin, np.ones(len(origin))), origin, -half, half)
        if not isinstance(domain, Points | Mesh):
            nets = [on_host(patch.control_points) for patch in patches_of(domain)]
            hull = namespace(nets).concatenate([net.reshape(-1, net.shape[-1]) for net in nets])
            size = hull.shape[1]
            return cls(domain, Columns.plain(size), np.zeros(size), hull.min(axis=0), hull.max(axis=0))
        if is_traced(domain.points):
            origin, offsets = centred(domain.points, domain._rounding)
        else:
            points = exact(domain.points, domain._rounding)
            origin = points.min(axis=0) / 2 + points.max(axis=0) / 2
            offsets = points - origin
        xp = namespace(offsets)
        nodes = xp.concatenate([offsets, xp.arange(len(offsets), dtype=offsets.dtype)[:, None]], axis=1)
        columns = Columns.of(origin, np.ones(len(origin)), domain._names)
        return cls(
            domain, columns, origin, offsets.min(axis=0), offsets.max(axis=0), nodes, on_host(domain.weights)
        )

    @property
    def dimension(self) -> int:
        """Of the space."""
        return len(self.origin)

    @property
    def rank(self) -> int:
        """The number of parameters of a box or a patch."""
        patches = patches_of(self.domain)
        return len(patches[0].knots) if patches else self.dimension

    def place(self, unit: np.ndarray, patch: int = 0) -> Data:
        """The points of a box or a patch at parameters in the unit cube."""
        if patches := patches_of(self.domain):
            return on_host(patches[patch]._points(to_device(unit)))
        return self.lower[None, :] + (self.upper - self.lower)[None, :] * _like(unit, self.lower)

    def rule(self, total: int | float, shares: np.ndarray, least: int = 3) -> tuple[Data, Data]:
        """About `total` quadrature nodes, as many in each direction as its share asks, and their weights."""
        patches = patches_of(self.domain)
        counts = shares * (total / max(len(patches), 1) / shares.prod()) ** (1 / self.rank)
        if not patches:
            if self.rank > _MAX_PRODUCT_RULE:
                unit = _sobol(2 ** math.ceil(math.log2(total)), self.rank)
                weights = np.full(len(unit), 1 / len(unit))
            else:
                unit, weights = tensor_rule([_line_rule((0.0, 1.0), count, least) for count in counts])
            return self.place(unit), _like(weights, self.lower) * (self.upper - self.lower).prod()
        parts = []
        for number, patch in enumerate(patches):
            unit, weights = tensor_rule(
                [_line_rule(*pair, least) for pair in zip(patch._breaks, counts, strict=True)]
            )
            density = on_host(patch._density(to_device(unit)))
            parts.append((self.place(unit, number), density * _like(weights, density)))
        points, weights = zip(*parts, strict=True)
        return namespace(points).concatenate(points), namespace(weights).concatenate(weights)

    def probes(self) -> tuple[Data, Data]:
        """Points at which to judge the field, and the same as a caller would name them."""
        if self.nodes is not None:
            return self.nodes, self.nodes[:, :-1] + self.origin[None, :]
        patches = patches_of(self.domain)
        unit = unit_probes(self.rank, max(_PROBES // max(len(patches), 1), 3 ** min(self.rank, 3) + 1))
        if not patches:
            return self.place(unit), self.place(unit) + self.origin[None, :]
        parts = [self.place(unit, number) for number in range(len(patches))]
        named = [np.c_[unit, np.full(len(unit), number)] for number in range(len(patches))]
        return namespace(parts).concatenate(parts), unit if len(patches) == 1 else np.concatenate(named)


def _like(array: np.ndarray, other: Data) -> Data:
    return to_device(array) if is_traced(other) else array
