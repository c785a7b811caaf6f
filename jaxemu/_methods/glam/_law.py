"""The generalised lambda law of Freimer, Kollia, Mudholkar and Lin, as a function of t = logit(level)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._model.predictive import Predictive, Side, UnitNormal, nearer_side


class UnitLambda(Predictive):
    """The law with the quantile function (uᵃ − 1)/a − ((1 − u)ᵇ − 1)/b, where a is `left` and b is `right`.

    A positive shape would end the support on its side, at a place that a sample cannot fix. So beyond the levels
    whose logit is ±`edge`, the quantile also grows in proportion to the logit, and every value has a density.
    """

    left: jax.Array
    right: jax.Array
    edge: jax.Array

    @property
    def tail_scale(self) -> jax.Array:
        """With 0.1 the lambda law nearest to a normal one stays near it far out. Few runs need more room."""
        return jnp.minimum(0.1 + 25 * jnp.exp(-self.edge), 0.6)

    def at_logit(self, t: jax.Array) -> jax.Array:
        body = _box_cox(jax.nn.log_sigmoid(t), self.left) - _box_cox(jax.nn.log_sigmoid(-t), self.right)
        return body + self.tail_scale * (jax.nn.softplus(t - self.edge) - jax.nn.softplus(-t - self.edge))

    def slope(self, t: jax.Array) -> jax.Array:
        """The derivative of `at_logit`."""
        lower, upper = jax.nn.log_sigmoid(t), jax.nn.log_sigmoid(-t)
        body = jnp.exp(_capped(self.left * lower) + upper) + jnp.exp(_capped(self.right * upper) + lower)
        return body + self.tail_scale * (jax.nn.sigmoid(t - self.edge) + jax.nn.sigmoid(-t - self.edge))

    def mean(self) -> jax.Array:
        return 1 / (1 + self.right) - 1 / (1 + self.left)

    def variance(self) -> jax.Array:
        # The trapezoidal rule in asinh(t / 3). The closed form is 0/0 where a shape is zero, and has no `edge`.
        nodes = np.linspace(-4, 4, 49)
        logits = 3 * np.sinh(nodes)
        weights = np.cosh(nodes) / np.cosh(logits / 2) ** 2
        gaps = jax.vmap(self.at_logit)(jnp.asarray(logits, self.left.dtype)) - self.mean()[None]
        return jnp.tensordot(
            jnp.asarray(weights / weights.sum(), gaps.dtype), gaps**2, 1, precision="highest"
        )

    def log_density(self, y: jax.Array) -> jax.Array:
        t = _logit(self, y)
        return jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t) - jnp.log(self.slope(t))

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return jax.nn.sigmoid(-side * _logit(self, y))

    def at_score(self, z: jax.Array) -> jax.Array:
        side = nearer_side(z)
        tail = jnp.maximum(UnitNormal().tail(z, side), float(jnp.finfo(z.dtype).tiny))
        return self.at_logit(side * (jnp.log1p(-tail) - jnp.log(tail)))


def _capped(exponent: jax.Array) -> jax.Array:
    return jnp.minimum(exponent, 40)


def _box_cox(logarithm: jax.Array, power: jax.Array) -> jax.Array:
    """(uᵖ − 1)/p from log u, which is log u itself at p = 0."""
    x = _capped(power * logarithm)
    small = jnp.abs(x) < float(jnp.finfo(x.dtype).eps) ** 0.25
    series = logarithm * (1 + x / 2 * (1 + x / 3 * (1 + x / 4)))
    return jnp.where(small, series, jnp.expm1(x) / jnp.where(small, 1, power))


@jax.custom_jvp
def _logit(law: UnitLambda, y: jax.Array) -> jax.Array:
    """The logit of P(Y ≤ y), by Newton's method on asinh of the quantile, with bisection to fall back on."""
    y = jnp.clip(y + jnp.zeros_like(law.left), -1e12, 1e12)
    goal, tol = jnp.arcsinh(y), float(jnp.finfo(y.dtype).eps) ** 0.6

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        t, lower, upper, last, done, count = state
        value = law.at_logit(t)
        lower, upper = jnp.where(value < y, t, lower), jnp.where(value < y, upper, t)
        move = (goal - jnp.arcsinh(value)) * jnp.hypot(1, value) / law.slope(t)
        near = jnp.abs(move) < tol * (1 + jnp.abs(t))
        useful = near | ((t + move > lower) & (t + move < upper) & (jnp.abs(move) < 2 * last))
        new = jnp.where(useful, t + move, jnp.sinh((jnp.arcsinh(lower) + jnp.arcsinh(upper)) / 2))
        new = jnp.where(done, t, new)
        return new, lower, upper, jnp.abs(new - t), done | near | ~(jnp.abs(new - t) > 0), count + 1

    far = law.edge + 1 + jnp.abs(y) / law.tail_scale
    first = (goal, -far, far, far, jnp.zeros(y.shape, bool), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda state: ~state[4].all() & (state[5] < 60), step, first)[0]


@_logit.defjvp
def _logit_jvp(
    primals: tuple[UnitLambda, jax.Array], tangents: tuple[UnitLambda, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    law, t = primals[0], _logit(*primals)
    shift = jax.jvp(lambda law: law.at_logit(t), (law,), (tangents[0],))[1]
    return t, (tangents[1] - shift) / law.slope(t)
