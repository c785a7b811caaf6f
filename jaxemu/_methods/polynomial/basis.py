"""Polynomials that are orthonormal under the inputs' laws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns, span
from jaxemu._inputs.joint import as_inputs
from jaxemu._inputs.marginals import InputLaw, check_support
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu_kernels.geometry.interpolation import cubic
from jaxemu_kernels.polynomial.polynomials import products

from . import exponents


@saved("basis")
class Basis(eqx.Module):
    """Products of one orthonormal polynomial an input, in the input itself or in its normal score."""

    exponents: jax.Array
    """`(terms, d)`."""
    recurrence: jax.Array
    """`(degree, 2, d)`, as `jaxemu_kernels.polynomial.polynomials.univariate` takes it."""
    scores: tuple[tuple[jax.Array, ...], ...]
    """For each input: nothing; a lognormal's shape; or the knots, values and slopes of its normal score."""
    width: int = eqx.field(static=True)

    def __call__(self, points: jax.Array) -> jax.Array:
        """`(terms, n)` at standardised points."""
        for i, parameters in enumerate(self.scores):
            if len(parameters) == 1:
                score = jnp.log(jnp.maximum(points[:, i], jnp.finfo(points.dtype).tiny)) / parameters[0]
                points = points.at[:, i].set(score)
            elif parameters:
                points = points.at[:, i].set(cubic(points[:, i], *parameters))
        return products(points, self.recurrence, self.exponents, self.width)

    def subset(self, indices: jax.Array) -> "Basis":
        """The terms at `indices`."""
        return dataclasses.replace(self, exponents=self.exponents[indices])

    def main_and_total(self) -> tuple[jax.Array, jax.Array]:
        """`(d, terms)` indicators of the terms in an input alone, and of all the terms that hold it."""
        holds = self.exponents.T > 0.5
        alone = holds & (holds.sum(axis=0, keepdims=True) == 1)
        return alone.astype(self.exponents.dtype), holds.astype(self.exponents.dtype)


@dataclasses.dataclass(frozen=True)
class Space:
    """The inputs of a fit: their columns and laws, and which of them vary in the data."""

    columns: Columns
    laws: list[InputLaw]
    varying: np.ndarray
    _recurrences: dict[int, Data] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, points: Data, names: Names, inputs: Any, place: Callable[[int], str]) -> "Space":
        """For `(n, d)` data; `place` puts a row's index in words. No `inputs` means uniform on their range."""
        dimension, varying = points.shape[1], np.ones(points.shape[1], bool)
        if isinstance(points, np.ndarray):
            varying = np.asarray(span(points)[2])
        if inputs is None:
            return cls(Columns.spanning(points, names), [InputLaw("uniform", 0, 1)] * dimension, varying)
        laws = list(as_inputs(inputs, dimension, names).laws)
        if isinstance(points, np.ndarray):
            check_support(points, laws, names, place)
        origin, scale = [law.origin for law in laws], [law.scale for law in laws]
        xp = namespace(origin, scale)
        return cls(Columns.of(xp.asarray(origin), xp.asarray(scale), names, points), laws, varying)

    @property
    def ignored(self) -> tuple[str, ...]:
        """The names of the inputs that never vary."""
        return tuple(
            label for label, varies in zip(self.columns.labels, self.varying, strict=True) if not varies
        )

    def basis(self, terms: np.ndarray, size: int | None = None) -> Basis:
        """The basis of these terms. With `size` it is padded, to share compiled code with its like."""
        degree = int(terms.max())
        if size is not None:
            degree, terms = (
                32 if degree <= 32 else exponents.MAX_DEGREE,
                np.pad(terms, ((0, size - len(terms)), (0, 0))),
            )
        if degree not in self._recurrences:
            families = [_recurrence(law, degree) for law in self.laws]
            self._recurrences[degree] = namespace(families).stack(families, axis=-1)
        scores = tuple(tuple(map(to_device, _score_parameters(law))) for law in self.laws)
        return Basis(to_device(terms), to_device(self._recurrences[degree]), scores, exponents.width(terms))


def _score_parameters(law: InputLaw) -> tuple[Any, ...]:
    if law.family != "unbounded":
        return law.shapes if law.family == "lognormal" else ()
    scores, values, slopes = law.table
    # Quantiles that crowd at the end of a half line must stay apart in float32.
    apart = np.diff(values, prepend=-np.inf) > 1e-6 * np.abs(values) + 1e-30
    keep = apart & (slopes > 1e-30)
    return values[keep], scores[keep], 1 / slopes[keep]


def _recurrence(law: InputLaw, degree: int) -> Data:
    """`(degree, 2)` coefficients of the Jacobi matrix (Gautschi, Orthogonal Polynomials, table 1.1)."""
    xp = jnp if is_traced(law.shapes) else np
    k = np.arange(degree, dtype=float)
    n = k + 1
    if law.family == "uniform":
        a, b_squared = 0 * k, n**2 / (4 * n**2 - 1)
    elif law.family == "gamma":
        a, b_squared = law.shapes[0] + 2 * k, (law.shapes[0] + k) * n
    elif law.family == "beta":
        r, s = law.shapes
        # Both formulas have a factor that is 1 for the first polynomial, but 0/0 there for some shapes.
        first, later = k == 0, np.maximum(k, 1)
        a = (r - s) / (r + s + 2 * k) * xp.where(first, 1, (r + s - 2) / (r + s + 2 * later - 2))
        b_squared = 4 * (r + k) * (s + k) * n / ((r + s + 2 * k) ** 2 * (r + s + 2 * k + 1))
        b_squared = b_squared * xp.where(first, 1, (r + s + later - 1) / (r + s + 2 * later - 1))
    elif law.family == "bounded":
        return _stieltjes(law, degree)
    else:
        a, b_squared = 0 * k, n
    return xp.stack([a, xp.sqrt(b_squared)], axis=1)


def _stieltjes(law: InputLaw, degree: int) -> np.ndarray:
    """The recurrence of a bounded law, with integrals over its quantiles by the trapezoidal rule in scores."""
    scores, nodes, _ = law.table
    weights = np.exp(-(scores**2) / 2)
    rows, behind, current = [], 0.0, np.sqrt(weights / weights.sum())
    for _ in range(degree):
        a = nodes @ current**2
        ahead = (nodes - a) * current - behind
        b = np.linalg.norm(ahead)
        rows.append((a, b))
        behind, current = b * current, ahead / b
    return np.reshape(rows, (degree, 2))
