"""The family of generalised lambda laws, and its fitted model."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._methods.distributional.likelihood import Family, Problem, least_spread, regress
from jaxemu._methods.distributional.model import PolynomialLaw
from jaxemu._model.predictive import Scaled
from jaxemu._saved import saved
from jaxemu._types import Numbers

from ._law import UnitLambda

_HEAVIEST = -0.4
"""The least shape. At -0.5 the variance would be infinite."""
_NORMAL_SHAPE = 0.135


@saved("glam.family")
class Lambdas(Family):
    """The parameters are λ₁, log λ₂, λ₃ and λ₄."""

    size: ClassVar[int] = 4
    edge: jax.Array
    """The logarithm of the number of runs."""

    def law(self, parameters: jax.Array) -> Scaled:
        scale = jnp.exp(jnp.clip(-parameters[1], math.log(least_spread()), 15))
        left, right = jnp.minimum(_HEAVIEST + jax.nn.softplus(30 * (parameters[2:] - _HEAVIEST)) / 30, 10)
        return Scaled(parameters[0], scale, UnitLambda(left, right, self.edge))

    def prior(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        rows = [[0, 0, _NORMAL_SHAPE, _NORMAL_SHAPE], [10, 10, 0.3, 0.3], [10, 1, 0.15, 0.15]]
        mean, constant_sd, other_sd = jnp.asarray(rows, self.edge.dtype)
        return mean, constant_sd, other_sd

    def start(self, problem: Problem) -> jax.Array:
        """Logistic laws with the mean and variance of feasible generalised least squares, as in the paper."""
        _, design, owner, constant, y, weights = problem

        def squares(mean: jax.Array) -> jax.Array:
            return (mean @ design - y) ** 2 + least_spread() ** 2

        def step(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            # Fisher scoring for the log variance, under the Gamma law of squared residuals.
            excess = jnp.minimum(squares(state[0]) * jnp.exp(-state[1] @ design) - 1, 10)
            logs = state[1] + 0.7 * regress(problem, 1, excess, weights)
            return regress(problem, 0, y, weights * jnp.exp(-logs @ design)), logs

        mean, level = regress(problem, 0, y, weights), owner[:, 1] * constant
        first = (mean, level * jnp.log(squares(mean) @ weights / weights.sum()))
        mean, logs = lax.fori_loop(0, 4, step, first)
        return mean - logs / 2 + level * math.log(math.pi / math.sqrt(3))


@saved("glam.model")
class GeneralisedLambdaModel(PolynomialLaw):
    """What `fit(method="glam")` gives: a generalised lambda law whose four parameters are polynomials."""

    def lambdas(self, x: Numbers) -> jax.Array:
        """`(n, 4)`: λ₁ to λ₄ of the simulator's own law, in the units of `y`.

        Its quantile at level u is λ₁ + [(u^λ₃ − 1)/λ₃ − ((1 − u)^λ₄ − 1)/λ₄]/λ₂.
        """
        return self._at("_lambdas", x)

    @property
    def terms(self) -> tuple[np.ndarray, ...]:
        """The `(terms, d)` exponents of λ₁, log λ₂, λ₃ and λ₄. As `terms=` they fix the sizes of another fit."""
        return self._terms()

    def _lambdas(self, points: jax.Array) -> jax.Array:
        law = self._family.law(self._parameters(points))
        assert isinstance(law.unit, UnitLambda)
        location = self._centre + self._unit * (law.mean() + self._widening * (law.location - law.mean()))
        scale = self._unit * self._widening * law.scale
        return jnp.stack([location, 1 / scale, law.unit.left, law.unit.right], axis=1)
