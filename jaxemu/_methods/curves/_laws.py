"""The laws of a curve's values, and of functions of the curve."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._model.bounded import Censored
from jaxemu._model.predictive import Predictive, Scaled, Side, UnitNormal, UnitStudent
from jaxemu_kernels import safe

_KNOTS = 21


class Clipped(Censored):
    """A law that is held between bounds, and whose moments are already known."""

    moments: tuple[jax.Array, jax.Array] | None = None

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        return self.moments or super()._moments()


def clipped_student(
    location: jax.Array, scale: jax.Array, dof: jax.Array, lower: jax.Array | None, upper: jax.Array | None
) -> Predictive:
    """Student's laws with their mass beyond each bound moved onto it."""
    law = Scaled(location, scale, unit := UnitStudent(dof))
    if lower is None and upper is None:
        return law
    # Moments about the clipped location, in scales. `inside` is the mass between the bounds.
    centre = jnp.clip(location, lower, upper)
    inside, first, second, ends = 1.0, 0.0, dof / (dof - 2), [0.0, 0.0]
    for side, end in ((-1.0, lower), (1.0, upper)):
        if end is not None:
            t = side * safe.divide(end - location, jnp.maximum(scale, 1e-4 * jnp.abs(end - location)))
            beyond, edge = unit.tail(t, 1.0), (dof + t**2) * jnp.exp(unit.log_density(t))
            inside, first = inside - beyond, first - side * edge / (dof - 1)
            second -= (dof * beyond + t * edge) / (dof - 2)
            ends = [ends[0] + beyond * (end - centre), ends[1] + beyond * (end - centre) ** 2]
    gap = location - centre
    shift = gap * inside + scale * first + ends[0]
    square = gap**2 * inside + 2 * gap * scale * first + scale**2 * second + ends[1]
    return Clipped(law, lower, upper, moments=(centre + shift, jnp.maximum(square - shift**2, 0)))


class _Tabulated(Predictive):
    """Quantiles at evenly spaced normal scores up to `reach`, joined by straight lines, with normal tails."""

    knots: jax.Array
    """`(*batch, knots)`, rising."""
    reach: jax.Array
    centre: jax.Array
    spread: jax.Array
    least_tail: jax.Array
    """A floor on the standard deviation of the tails."""

    def mean(self) -> jax.Array:
        return self.centre

    def variance(self) -> jax.Array:
        return self.spread

    def _pieces(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The step between scores, each piece's rise, and that of the two tails for one step."""
        rises, info = jnp.diff(self.knots, axis=-1), jnp.finfo(self.knots.dtype)
        rises += float(info.tiny) ** 0.4
        tails = jnp.stack([rises[..., :4].mean(axis=-1), rises[..., -4:].mean(axis=-1)])
        step = 2 * self.reach / (_KNOTS - 1)
        return step, rises, jnp.maximum(tails, step * self.least_tail[None])

    def at_score(self, z: jax.Array) -> jax.Array:
        step, rises, tails = self._pieces()
        place = jnp.broadcast_to((z + self.reach) / step, rises.shape[:-1])
        starts = jnp.arange(_KNOTS - 1, dtype=place.dtype).reshape((1,) * place.ndim + (-1,))
        inner = (rises * jnp.clip(place[..., None] - starts, 0, 1)).sum(axis=-1)
        outer = tails[0] * jnp.minimum(place, 0) + tails[1] * jnp.maximum(place - (_KNOTS - 1), 0)
        return self.knots[..., 0] + inner + outer

    def _score(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The normal score of `y`, and its slope. Equal knots are an atom, which `y` has passed once it is there."""
        step, rises, tails = self._pieces()
        y = jnp.broadcast_to(y, rises.shape[:-1])
        passed = y[..., None] >= self.knots[..., 1:]
        within = (y[..., None] >= self.knots[..., :-1]) & ~passed
        under, over = y < self.knots[..., 0], y >= self.knots[..., -1]
        start = jnp.where(over, self.knots[..., -1], jnp.where(within, self.knots[..., :-1], 0).sum(axis=-1))
        rise = jnp.where(under, tails[0], jnp.where(over, tails[1], jnp.where(within, rises, 0).sum(axis=-1)))
        gap = y - jnp.where(under, self.knots[..., 0], start)
        place = passed.sum(axis=-1).astype(y.dtype) + jnp.clip(gap, -1e4 * rise, 1e4 * rise) / rise
        return step * place - self.reach, step / rise

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return UnitNormal().tail(self._score(y)[0], side)

    def log_density(self, y: jax.Array) -> jax.Array:
        z, slope = self._score(y)
        return UnitNormal().log_density(z) + jnp.log(slope)


def law_of_sample(
    draws: jax.Array,
    lower: jax.Array | None = None,
    upper: jax.Array | None = None,
    fixed: jax.Array | bool = False,
) -> Predictive:
    """The laws of a sample on the first axis, with its mass beyond each bound moved onto it."""
    if len(draws) == 1:
        return Scaled(jnp.clip(draws[0], lower, upper), jnp.zeros_like(draws[0]))
    normal, held = statistics.NormalDist(), jnp.clip(draws, lower, upper)
    reach = normal.inv_cdf(1 - 2 / len(draws))
    levels = jnp.asarray([normal.cdf(z) for z in np.linspace(-reach, reach, _KNOTS)], draws.dtype)
    knots = jnp.moveaxis(jnp.quantile(draws, levels, axis=0), 0, -1)
    # A feature may move further than in any of the draws, so the tails at a node know the spread of the whole run.
    variance = held.var(axis=0)
    whole = safe.sqrt(variance.mean(axis=tuple(range(1, variance.ndim)), keepdims=True))
    least_tail = jnp.where(fixed, 0, jnp.broadcast_to(whole / 2, variance.shape))
    law = _Tabulated(knots, jnp.asarray(reach, draws.dtype), held.mean(axis=0), variance, least_tail)
    return (
        law
        if lower is None and upper is None
        else Clipped(law, lower, upper, moments=(law.centre, law.spread))
    )


def envelope(runs: jax.Array, level: jax.Array | float) -> tuple[jax.Array, jax.Array]:
    """The mean of `(num, nodes)` runs, and the `(2, nodes)` reach below and above it that holds this share whole."""
    middle = runs.mean(axis=0)
    gaps = jnp.stack([middle[None] - runs, runs - middle[None]]).clip(0)
    # Each side has its own reach. Where a side hardly moves, a floor keeps it from setting the band's width.
    reach = safe.sqrt((gaps**2).mean(axis=1))
    reach = reach + 0.05 * reach.max()
    return middle, reach * jnp.quantile(safe.divide(gaps, reach[:, None]).max(axis=(0, 2)), level)
