"""Standardised runs, and the problems that sets of terms make of them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import Runs, as_array
from jaxemu._inputs.points import read_points
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host
from jaxemu._types import Numbers, PyTree
from jaxemu_kernels.staging import bucket, kernel

from .likelihood import Family, Problem, residual_spread

MIN_RUNS = 10
MAX_RUNS = 200_000
MAX_TERMS = 512
FOLDS = 5


class Terms(NamedTuple):
    """Polynomial terms, each of which belongs to one parameter."""

    exponents: np.ndarray
    """`(terms, d)`."""
    parameter: np.ndarray
    """`(terms,)`."""

    @classmethod
    def of(cls, sets: Sequence[np.ndarray]) -> "Terms":
        """From the exponents of each parameter in turn."""
        return cls(
            np.concatenate(sets).astype(np.int8), np.repeat(np.arange(len(sets)), [len(s) for s in sets])
        )

    @property
    def size(self) -> int:
        return len(self.parameter)

    @property
    def padded_size(self) -> int:
        return bucket(self.size, minimum=32, steps=1)

    def take(self, index: np.ndarray | list[int]) -> "Terms":
        return Terms(self.exponents[index], self.parameter[index])

    def joined(self, other: "Terms") -> "Terms":
        return Terms(np.r_[self.exponents, other.exponents], np.r_[self.parameter, other.parameter])

    def owner(self, parameters: int) -> np.ndarray:
        return np.pad(
            np.eye(parameters, dtype=float_type())[self.parameter],
            ((0, self.padded_size - self.size), (0, 0)),
        )


def as_exponents(terms: Numbers, dimension: int) -> np.ndarray:
    """A caller's `(terms, dimension)` exponents."""
    array = as_array(terms, "terms")
    if (
        not isinstance(array, np.ndarray)
        or array.shape[1:] != (dimension,)
        or not np.isin(array, range(exponents.MAX_DEGREE + 1)).all()
        or len(np.unique(array, axis=0)) < len(array)
    ):
        raise InputError(
            f"terms must hold distinct rows of {dimension} whole exponents, which are not traced; pass the terms "
            "of a fitted model"
        )
    return array.astype(np.int8)


@kernel()
def _evaluate(basis: Basis, points: Data) -> jax.Array:
    return basis(jnp.asarray(points))


@dataclasses.dataclass(frozen=True)
class Sample:
    """The runs of a fit. `points`, `y`, `weights` and `fold` are padded, and `weights` is zero there."""

    runs: Runs
    space: Space
    points: Data
    y: Data
    weights: Data
    fold: Data
    centre: Data
    unit: Data

    @classmethod
    def of(cls, x: Numbers, y: Numbers, inputs: PyTree) -> "Sample":
        read = read_points(x, inputs)
        runs = read.runs(y, minimum=MIN_RUNS)
        count = len(runs.y)
        if runs.y.size != count:
            raise InputError(
                f"y must have shape (n,), but has shape {runs.y.shape}; fit one output at a time"
            )
        check_limit(count, MAX_RUNS, "the number of runs", "fit a random part of them")
        space = Space.of(runs.x, runs.names, read.inputs, lambda row: f"row {runs.rows[row]}", read.levels)
        values, centre, unit = standardise(runs.y.reshape(-1))
        points, values = on_host(space.columns.standardise(runs.x)), values.astype(float_type())
        xp, padding = namespace(points, values), (0, bucket(count, minimum=64, steps=2) - count)
        # The folds interleave the runs in the order of their inputs, so the order of the rows does not matter.
        keys = xp.concatenate([xp.sin(1e3 * values)[None], points.T])
        rank = xp.argsort(xp.lexsort(keys if xp is np else lax.stop_gradient(keys)))
        fold = xp.asarray(np.random.default_rng(0).permutation(count).astype(np.int32) % FOLDS)[rank]
        return cls(
            runs,
            space,
            xp.pad(points, (padding, (0, 0)), mode="edge"),
            xp.pad(values, padding, mode="edge"),
            np.pad(np.ones(count, float_type()), padding),
            xp.pad(fold, padding, constant_values=-1),
            centre,
            unit,
        )

    @property
    def count(self) -> int:
        return len(self.runs.y)

    @property
    def traced(self) -> bool:
        return is_traced(self.points, self.y, results=True)

    @property
    def constant(self) -> np.ndarray:
        """The exponents of the constant term, `(1, d)`."""
        return np.zeros((1, len(self.space.varying)), np.int8)

    def order(self, terms: np.ndarray, q: float = 1) -> np.ndarray:
        """The sum of the `q`-th powers of `(terms, d)` exponents. Every contrast of categories counts as one."""
        categorical = np.isin(np.arange(terms.shape[1]), list(self.space.columns.categorical))
        return (np.where(categorical, np.minimum(terms, 1), terms) ** q).sum(axis=1)

    def hyperbolic(self, degree: int, q: float) -> np.ndarray:
        """The exponents that the design resolves and whose `q`-norm is at most `degree`."""
        check_limit(degree, exponents.MAX_DEGREE, "degree", "lower it")
        return self.space.candidates(degree, q) if degree else self.constant

    def check_size(self, terms: Terms) -> Terms:
        """`terms`, unless the caller has asked for more than can be fitted."""
        limit = min(MAX_TERMS, self.count // 2)
        check_limit(terms.size, limit, "the number of coefficients", "lower degree or q, or add runs")
        return terms

    def design(self, terms: np.ndarray, size: int) -> Data:
        """`(size, n)`: the terms at the runs, and then padding."""
        return on_host(_evaluate(self.space.basis(terms, size), self.points))

    def problem(self, family: Family, terms: Terms) -> Problem:
        constant = np.pad(~terms.exponents.any(axis=1), (0, terms.padded_size - terms.size)).astype(
            float_type()
        )
        design = self.design(terms.exponents, terms.padded_size)
        return Problem(family, design, terms.owner(family.size), constant, self.y, self.weights)

    def spread(self, terms: Terms) -> Data:
        """The residual deviation of least squares on the location's terms."""
        design, owner = (
            self.design(terms.exponents, terms.padded_size),
            terms.owner(terms.parameter.max() + 1),
        )
        return on_host(residual_spread(design, owner[:, :1], self.y, self.weights))
