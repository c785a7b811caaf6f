"""How many modes to keep, and what the report says about the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.linalg.eigen import GUARD
from jaxemu_kernels.staging import bucket, kernel, map_blocks

from .functions import Profile


class Request(NamedTuple):
    """What the caller asked for."""

    modes: int | None
    explained: float
    tol: float
    traced: bool


class Expansion(NamedTuple):
    """What a route found. It may hold more modes than are wanted."""

    route: str
    values: Data
    """Descending; zero where lost in rounding."""
    basis: Any
    """A profile of the modes times the roots of their eigenvalues. `basis.first(count)` keeps so many."""
    usable: int
    """How many of the modes may be kept."""
    total: Any
    """The integral of the variance over the domain."""
    error: Any
    """Of any eigenvalue, over the first."""
    nodes: int | None = None
    lowest: Any = None
    """The smallest eigenvalue met."""
    slack: Any = 0.0
    """How far apart the solver may have left equal eigenvalues, over the first."""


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


def searched(modes: int) -> int:
    """How many modes to find in order to keep `modes`: a few more, at one of a few compiled sizes."""
    return bucket(modes + GUARD, minimum=16)


def count_modes(values: np.ndarray, total: Any, modes: int | None, explained: float) -> tuple[int, bool]:
    """How many of the descending `values` to keep, and whether they suffice or more must be found.

    `explained` never parts equal eigenvalues, so the field keeps the symmetry of its domain.
    """
    rank = int((values > 0).sum())
    exhausted, eps = rank < len(values), np.finfo(values.dtype).eps
    if modes is not None:
        return max(min(modes, rank), 1), modes <= rank or exhausted
    enough = np.cumsum(values[:rank], dtype=np.float64) >= (explained - 8 * eps) * total
    if not enough.any():
        return max(rank, 1), exhausted
    last = values[enough.argmax()]
    return int((values > last - min(max(64 * eps, 1e-10) * values[0], 1e-3 * last)).sum()), True


def suffices(expansion: Expansion, request: Request) -> bool:
    """Whether an expansion holds the modes that were asked for."""
    count, enough = count_modes(
        np.asarray(expansion.values), expansion.total, request.modes, request.explained
    )
    return enough and count <= expansion.usable


@kernel()
def worst_loss(
    covariance: Covariance, basis: Profile, kept: jax.Array, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The largest share of a point's variance that the modes marked in `kept` lose, and that point's row."""
    covariance, basis, points = jax.lax.stop_gradient((covariance, basis, points))
    held = map_blocks(lambda rows: basis(rows) ** 2 @ kept, points, size=max(2**21 // len(kept), 16))
    whole = covariance._diagonal(points)
    shares = jnp.where(whole > 1e-6 * whole.max(), safe.divide(whole - held, whole), 0)
    return jnp.maximum(shares.max(), 0), shares.argmax()
