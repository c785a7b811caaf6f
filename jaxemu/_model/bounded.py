"""Predictive laws of outputs that have bounds or are counted. Each wraps any continuous law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._saved import saved
from jaxemu._staging.tracing import Data

from .blends import Blend, quantile_range
from .mixtures import Mixed
from .predictive import Predictive, Side

_WINDOW = 16
"""How many whole numbers around a law's centre have their rounding counted in its moments."""


@saved("auto.warp")
class Warp(eqx.Module):
    """A rising map of an interval onto the line: logarithmic within `reach` of an end, and linear elsewhere.

    With a long reach it is the logarithm for one end and the logit for two. An end that is `None` is infinite.
    """

    lower: jax.Array | None
    upper: jax.Array | None
    reach: jax.Array

    def forward(self, y: Data) -> tuple[Data, Data]:
        """The image of values strictly inside the interval, and the logarithm of the map's slope there."""
        xp = np if isinstance(y, np.ndarray) and not isinstance(self.reach, jax.Array) else jnp
        below, above = self._distances(y)
        near = [0.0 if d is None else xp.log(-xp.expm1(-d)) for d in (below, above)]
        linear = -above if below is None else below  # pyright: ignore[reportOptionalOperand]
        width = 0.0 if below is None or above is None else xp.log(-xp.expm1(-(below + above)))
        return linear + near[0] - near[1], width - near[0] - near[1] - xp.log(self.reach)

    def _distances(self, y: Data) -> tuple[Data | None, Data | None]:
        return (
            None if self.lower is None else (y - self.lower) / self.reach,
            None if self.upper is None else (self.upper - y) / self.reach,
        )

    def inverse(self, t: jax.Array) -> jax.Array:
        """The value whose image is `t`."""
        if self.upper is None:
            assert self.lower is not None
            return self.lower + self.reach * jax.nn.softplus(t)
        if self.lower is None:
            return self.upper - self.reach * jax.nn.softplus(-t)
        # The distance from the nearer end keeps its digits.
        width = (self.upper - self.lower) / self.reach
        low = t < width / 2
        t = jnp.where(low, t, width - t)
        distance = self.reach * (jax.nn.softplus(t) - jax.nn.softplus(t - width))
        return jnp.where(low, self.lower + distance, self.upper - distance)

    def clipped(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """-1 or 1 for values at or past an end and else 0, and the values with a harmless one in their place."""
        past, inner = jnp.zeros_like(y), self.inverse(jnp.zeros_like(self.reach))
        for sign, distance in zip((-1, 1), self._distances(y), strict=True):
            if distance is not None:
                past = jnp.where(distance < float(jnp.finfo(y.dtype).tiny) ** 0.5, sign, past)
        return past, jnp.where(past == 0, y, inner)


class Warped(Predictive):
    """The law of a value whose image under `warp` follows `image`."""

    image: Predictive
    warp: Warp

    def mean(self) -> jax.Array:
        return clipped_moments(self, None, None)[0]

    def variance(self) -> jax.Array:
        return clipped_moments(self, None, None)[1]

    def log_density(self, y: jax.Array) -> jax.Array:
        past, y = self.warp.clipped(y)
        t, log_slope = self.warp.forward(y)
        return jnp.where(past == 0, self.image.log_density(jnp.asarray(t)) + log_slope, -jnp.inf)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        past, y = self.warp.clipped(y)
        inside = self.image.tail(jnp.asarray(self.warp.forward(y)[0]), side)
        return jnp.where(past == 0, inside, (1 - side * past) / 2)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self.warp.inverse(self.image.at_score(z))


class Censored(Predictive):
    """The law of a `latent` value that is held between bounds, each of which gets the mass beyond it.

    Where `whole` is one, the value is also rounded. Its quantiles and draws then have the latent value's derivative,
    so that an average of draws has nearly the right one.
    """

    latent: Predictive
    lower: jax.Array | None
    upper: jax.Array | None
    whole: jax.Array | None = None

    def _counted(self, rounded: jax.Array, otherwise: jax.Array) -> jax.Array:
        return otherwise if self.whole is None else jnp.where(self.whole > 0.5, rounded, otherwise)

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        if self.whole is None:
            return clipped_moments(self.latent, self.lower, self.upper)
        # The whole numbers in a window are summed. Outside it, rounding changes next to nothing.
        centre = lax.stop_gradient(quantile_range(self.latent, jnp.zeros_like(self.whole))[2])
        start = jnp.clip(jnp.round(centre) - _WINDOW // 2, self.lower, self.upper)
        end = jnp.clip(start + self._counted(_WINDOW + 0 * start, 0 * start), self.lower, self.upper)

        def add(sums: jax.Array, offset: jax.Array) -> tuple[jax.Array, None]:
            beyond = jnp.where(start + offset < end, self.latent.tail(start + offset, 1.0), 0)
            return sums + jnp.stack([beyond, 2 * offset * beyond]), None

        offsets = jnp.arange(_WINDOW, dtype=start.dtype) + 0.5
        first, second = lax.scan(add, jnp.stack([0 * start] * 2), offsets)[0]
        lower, upper = (jnp.full_like(start, e) for e in _or_infinite(self.lower, self.upper))
        ends = jnp.stack([lower, end]), jnp.stack([start, upper])
        (under, over), (under_variance, over_variance) = lax.map(
            lambda e: clipped_moments(self.latent, *e), ends
        )
        under, over = under - start, over - end
        first += under + over
        second += under_variance + under**2 + over_variance + over * (over + 2 * (end - start))
        return start + first, jnp.maximum(second - first**2, 0)

    def mean(self) -> jax.Array:
        return jnp.clip(self._moments()[0], self.lower, self.upper)

    def variance(self) -> jax.Array:
        return self._moments()[1]

    def _ends(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """How far `y` lies above the lower bound and below the upper."""
        one = jnp.ones_like(y)
        return one if self.lower is None else y - self.lower, one if self.upper is None else self.upper - y

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        above, below = self._ends(y)
        inside = self.latent.tail(self._counted(jnp.floor(y) + 0.5, y), side)
        return jnp.where(above < 0, (1 + side) / 2, jnp.where(below <= 0, (1 - side) / 2, inside))

    def tail_before(self, y: jax.Array, side: Side) -> jax.Array:
        """`tail` just below `y`: P(Y ≥ y) on the upper side and P(Y < y) on the lower."""
        above, below = self._ends(y)
        inside = self.latent.tail(self._counted(jnp.ceil(y) - 0.5, y), side)
        return jnp.where(above <= 0, (1 + side) / 2, jnp.where(below < 0, (1 - side) / 2, inside))

    def log_density(self, y: jax.Array) -> jax.Array:
        (above, below), info = self._ends(y), jnp.finfo(y.dtype)
        side = jnp.where(self.tail(y, -1.0) > self.tail_before(y, 1.0), 1, -1).astype(y.dtype)
        before, after = self.tail_before(y, side), self.tail(y, side)
        mass = side * (before - after)
        atom = self._counted(jnp.ones_like(y, bool), (above == 0) | (below == 0))
        # Where the difference of tails has lost its digits, the density is as good.
        atom &= mass > jnp.maximum(float(info.eps) ** 0.6 * before, float(info.tiny) ** 0.9)
        logs = jnp.where(atom, jnp.log(jnp.where(atom, mass, 1)), self.latent.log_density(y))
        return jnp.where((above < 0) | (below < 0) | (self._counted(jnp.round(y), y) != y), -jnp.inf, logs)

    def _observed(self, latent: jax.Array) -> jax.Array:
        y = jnp.clip(latent, self.lower, self.upper)
        # Adding zero turns a rounded -0.0 into 0.0.
        return self._counted(lax.stop_gradient(jnp.round(y)) + (y - lax.stop_gradient(y)), y)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self._observed(self.latent.at_score(z))

    def quantile(self, level: jax.Array) -> jax.Array:
        return self._observed(self.latent.quantile(level))


def _or_infinite(lower: jax.Array | None, upper: jax.Array | None) -> tuple[Side, Side]:
    return -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper


def clipped_moments(
    law: Predictive, lower: jax.Array | None, upper: jax.Array | None, *, component: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of a continuous law's value once it is clipped, by quadrature over normal scores.

    A mixture is taken apart, since its own quantile is costly and may jump. Its many components get fewer nodes.
    """
    if isinstance(law, Blend):
        moments = [clipped_moments(part, lower, upper) for part in law.parts]
        mean = law.average([own for own, _ in moments])
        return mean, law.average([variance + (own - mean) ** 2 for own, variance in moments])
    if isinstance(law, Mixed):
        ends = (None if end is None else law._to_components(end) for end in (lower, upper))
        own, variance = clipped_moments(law.components, *ends, component=True)
        mean = law._average(own)
        return mean, law._average(variance + (own - law._to_components(mean)) ** 2)

    count, limit = (16, 5.0) if component else (40, 7.5)
    dtype = jax.tree.leaves(law)[0].dtype
    centre = lax.stop_gradient(jnp.clip(law.at_score(jnp.zeros((), dtype)), lower, upper))

    ends = jnp.stack(
        [jnp.broadcast_to(end, centre.shape).astype(dtype) for end in _or_infinite(lower, upper)]
    )
    sides = jnp.asarray([-1, 1], dtype)
    # The clipped value is continuous, so the limits of integration carry no derivative.
    tails = jax.vmap(lax.stop_gradient(law).tail)(lax.stop_gradient(ends), sides)
    first, last = jnp.clip(ndtri(tails), -limit, limit)
    last = jnp.maximum(first, -last)

    def add(sums: jax.Array, node: jax.Array) -> tuple[jax.Array, None]:
        z = first + (last - first) * (1 + node[0]) / 2
        gap, weight = jnp.clip(law.at_score(z), lower, upper) - centre, node[1] * jnp.exp(-(z**2) / 2)
        return sums + jnp.stack([weight, weight * gap, weight * gap**2]), None

    nodes = jnp.asarray(np.stack(np.polynomial.legendre.leggauss(count), axis=1), dtype)
    sums = lax.scan(jax.checkpoint(add), jnp.stack([0 * centre] * 3), nodes)[0]  # pyright: ignore[reportPrivateImportUsage]
    sums *= (jnp.maximum(1 - tails.sum(axis=0), 0) / sums[0])[None]
    gaps = jnp.where((tails > 0) & jnp.isfinite(ends), ends - centre[None], 0)
    mean, square = sums[1] + (tails * gaps).sum(axis=0), sums[2] + (tails * gaps * gaps).sum(axis=0)
    return centre + mean, jnp.maximum(square - mean**2, 0)
