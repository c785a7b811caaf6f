"""Which sampler a field has. A saved field holds only this, and builds the sampler again when it is loaded."""

import math

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._methods.expansion.functions import known
from jaxemu._methods.expansion.marginals import ScoreCovariance
from jaxemu._model.report import Check
from jaxemu._saved import saved
from jaxemu._staging.tracing import float_type, is_traced, on_host, to_device
from jaxemu._types import Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._region import Region

from . import _embedding, _neighbours
from ._sampler import Sampler, dense

MAX_DENSE = 2048
MAX_WEIGHTS = 2**28
# The neighbours are not doubled past this many weights.
_AFFORDABLE = 2**25


@saved("stationary.plan")
class Plan(eqx.Module):
    """A `period` means the FFT, `neighbours` the sparse factor, and neither the dense one."""

    metric: jax.Array
    period: Shape | None = eqx.field(static=True, default=None)
    lattice: Shape | None = eqx.field(static=True, default=None)
    neighbours: int | None = eqx.field(static=True, default=None)

    def build(
        self, covariance: Covariance, region: Region, nodes: jax.Array, *, judge: bool
    ) -> tuple[Sampler, jax.Array]:
        """The sampler, and its relative error in the variogram, which may be left at zero unless asked to `judge`."""
        if self.period and self.lattice and region.shape:
            return _embedding.embed(
                covariance, to_device(region.spacing), region.shape, self.period, self.lattice
            )
        if self.neighbours is None:
            return dense(covariance, nodes)
        return sequential(
            covariance, region, nodes, np.asarray(self.metric, np.float64), self.neighbours, judge
        )


def sequential(
    covariance: Covariance, region: Region, nodes: jax.Array, metric: np.ndarray, count: int, judge: bool
) -> tuple[Sampler, jax.Array]:
    points = known(region.nodes)
    if points is None:
        raise InputError(
            f"domain has over {MAX_DENSE} nodes, whose neighbours cannot be found under jit or vmap; make the "
            "domain outside the traced function, and close over it"
        )
    check_limit(len(nodes) * count, MAX_WEIGHTS, "nodes times neighbours", "use fewer of either, or a Grid")
    points = np.asarray(points[:, :-1], np.float64) @ metric
    sampler = _neighbours.factorise(covariance, nodes, _neighbours.Sequence.of(points, count))
    return sampler, _neighbours.variogram_error(sampler, covariance, nodes, points) if judge else to_device(
        0.0
    )


def on_grid(
    covariance: Covariance, region: Region, metric: np.ndarray, padding: np.ndarray | None
) -> tuple[Plan, Sampler, Check, dict[str, object]]:
    """The embedding, with its check and its entries in the report."""
    shape, given = region.shape or (), (covariance, to_device(region.spacing))
    values = known(given)
    if padding is None and values is not None and not is_traced(results=True):
        sampler, error = _embedding.adapted(*values, shape)
        if is_traced(given):
            sampler = _embedding.embed(*given, shape, sampler.period, sampler.lattice)[0]
    else:
        lattice = _embedding.lattice_of(shape, padding)
        sampler, error = _embedding.embed(*given, shape, lattice, lattice)
    error = on_host(error)
    cause = "the embedding is not exact, as the covariance is too long or too smooth for the grid"
    remedy = "raise padding=, or use kl, which suits such a covariance" + _other_causes(covariance)
    check = Check(
        error <= _embedding.TOLERANCE,
        f"{cause}; {remedy}",
        lambda: f"{cause}: the variogram is off by up to {error:.2%}; {remedy}",
    )
    entries = {"route": "FFT", "padding": np.divide(sampler.lattice, shape), "error": error}
    return Plan(to_device(metric), sampler.period, sampler.lattice), sampler, check, entries


def on_nodes(
    covariance: Covariance, region: Region, nodes: jax.Array, metric: np.ndarray, neighbours: int | None
) -> tuple[Plan, Sampler, Check, dict[str, object]]:
    """The dense or the sparse factor, with its check and its entries in the report."""
    if neighbours is None and math.prod(region.shape or ()) <= MAX_DENSE:
        (sampler, error), cause = dense(covariance, nodes), "the covariance is too smooth for nodes so close"
        remedy = "use kl, which suits such a covariance"
    else:
        free, neighbours = neighbours is None, neighbours or (30 if region.dimension < 3 else 40)
        sampler, error = sequential(covariance, region, nodes, metric, neighbours, True)
        while (
            free
            and 2 * neighbours * len(nodes) <= _AFFORDABLE
            and neighbours < 100
            and (known(error) or 0) > 0.02
        ):
            neighbours *= 2
            sampler, error = sequential(covariance, region, nodes, metric, neighbours, True)
        cause, remedy = (
            "the nearest neighbours do not hold this covariance",
            "raise neighbours=, or use kl if it is smooth",
        )
    error, remedy = on_host(error), remedy + _other_causes(covariance)
    check = Check(
        error <= _neighbours.TOLERANCE,
        f"{cause}; {remedy}",
        lambda: f"{cause}: the variogram is off by up to {error:.2%}; {remedy}",
    )
    entries = {"route": "neighbours" if neighbours else "dense", "neighbours": neighbours, "error": error}
    return Plan(to_device(metric), neighbours=neighbours), sampler, check, entries


def _other_causes(covariance: Covariance) -> str:
    """What else a warning about a sampler's error should say."""
    rounding = "; float64 also holds smoother fields" * (float_type() != np.float64)
    mapped = ". No map of a Gaussian field has both a skewed marginal and a very smooth covariance; Matern allows more"
    return rounding + mapped * isinstance(covariance, ScoreCovariance)
