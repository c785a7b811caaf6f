"""Polynomials that are orthonormal under the inputs' laws."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns, span
from jaxemu._inputs.joint import InputsLike, as_inputs, from_normal
from jaxemu._inputs.marginals import check_support
from jaxemu._inputs.points import FitPoints
from jaxemu._inputs.quasi import normal_points
from jaxemu._inputs.replicates import resolution
from jaxemu._saved import saved
from jaxemu._staging.host import qr
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu_kernels.geometry.interpolation import cubic
from jaxemu_kernels.polynomial.polynomials import products
from jaxemu_kernels.staging import bucket, kernel, precise

from . import exponents, families
from .families import Family


@saved("basis")
class Basis(eqx.Module):
    """Products of one orthonormal polynomial an input, in the input itself or in an increasing map of it."""

    exponents: jax.Array
    """`(terms, d)`."""
    recurrence: jax.Array
    """`(degree, 2, d)`, as `jaxemu_kernels.polynomial.polynomials.univariate` takes it."""
    scores: tuple[tuple[jax.Array, ...], ...]
    """For each input: nothing; the divisor of its logarithm; or the knots, values and slopes of its map."""
    width: int = eqx.field(static=True)
    mixing: jax.Array | None = None
    """`(functions, terms)`, where the basis consists of these combinations of the products."""

    def __call__(self, points: jax.Array) -> jax.Array:
        """`(functions, n)` at standardised points."""
        values = products(self.coordinates(points), self.recurrence, self.exponents, self.width)
        return values if self.mixing is None else self.mixing @ values

    @property
    def size(self) -> int:
        return len(self.exponents if self.mixing is None else self.mixing)

    def coordinates(self, points: jax.Array) -> jax.Array:
        """`(n, d)` standardised points in the coordinates that the polynomials take."""
        for i, parameters in enumerate(self.scores):
            if len(parameters) == 1:
                score = jnp.log(jnp.maximum(points[:, i], jnp.finfo(points.dtype).tiny)) / parameters[0]
                points = points.at[:, i].set(score)
            elif parameters:
                points = points.at[:, i].set(cubic(points[:, i], *parameters))
        return points

    def subset(self, indices: jax.Array) -> "Basis":
        """The terms at `indices`."""
        return dataclasses.replace(self, exponents=self.exponents[indices])

    def of_products(self, coefficients: jax.Array) -> jax.Array:
        """The coefficients that the functions with these, on the first axis, have on the plain products."""
        return coefficients if self.mixing is None else self.mixing.T @ coefficients

    def main_and_total(self) -> tuple[jax.Array, jax.Array]:
        """`(d, terms)` indicators of the terms in an input alone, and of all the terms that hold it."""
        holds = self.exponents.T > 0.5
        alone = holds & (holds.sum(axis=0, keepdims=True) == 1)
        return alone.astype(self.exponents.dtype), holds.astype(self.exponents.dtype)


@kernel()
def _products(basis: Basis, points: jax.Array) -> jax.Array:
    return basis(points)


def design_matrix(basis: Basis, terms: Data, points: Data) -> Data:
    """`(terms, n)`: other `terms` of the same polynomials at `points`. Known values come in NumPy's float64."""
    if is_traced(basis, terms, points, results=True):
        return _products(
            dataclasses.replace(basis, exponents=to_device(terms), mixing=None), to_device(points)
        )
    padded = [
        to_device(
            np.pad(array, ((0, bucket(len(array), minimum=least, steps=1) - len(array)), (0, 0)), "edge")
        )
        for array, least in ((terms, 128), (points, 1024))
    ]
    values = _products(dataclasses.replace(basis, exponents=padded[0], mixing=None), padded[1])
    return np.asarray(jax.device_get(values)[: len(terms), : len(points)], np.float64)


@dataclasses.dataclass(frozen=True)
class Space:
    """The inputs of a fit: their columns and polynomials, and how many values each takes in the data."""

    columns: Columns
    families: list[Family]
    varying: np.ndarray
    levels: Data
    """`(d,)`: the number of distinct values, or any number past the highest degree."""
    crossed: bool = False
    """Whether the design is uneven with independent columns, so that any mix of their values may be asked for."""
    _recurrences: dict[int, Data] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        points: Data,
        names: Names,
        inputs: "InputsLike | None",
        place: Callable[[int], str],
        categories: dict[int, tuple[str, ...]] | None = None,
        observed: Data | None = None,
    ) -> "Space":
        """For `(n, d)` data. No `inputs` means uniform on their range, and categories as frequent as in the data.

        `place` puts a row's index in words. Under a trace, `observed` says which rows count.
        """
        dimension, known = points.shape[1], isinstance(points, np.ndarray)
        varying = np.asarray(span(points)[2]) if known else np.ones(dimension, bool)
        laws = None if inputs is None else as_inputs(inputs, dimension, names)
        if laws is None:
            own, origin, scale = [families.uniform()] * dimension, None, None
            for i, labels in (categories or {}).items():
                counts = np.bincount(np.asarray(points[:, i], int), minlength=len(labels))
                own[i] = families.categorical(np.arange(len(labels)), counts)
        else:
            if isinstance(points, np.ndarray):
                check_support(points, laws.laws, names, place)
            own = [families.family_of(law) for law in laws.laws]
            parts = [family.origin for family in own], [family.scale for family in own]
            origin, scale = map(namespace(parts).asarray, parts)
        if observed is not None:
            points = jnp.where(observed[:, None], points, jnp.asarray(points)[observed.argmax()][None])
        columns = FitPoints(points, names, categories or {}, laws).columns(origin, scale)
        return cls(columns, own, varying, count_levels(points))

    @property
    def ignored(self) -> tuple[str, ...]:
        """The names of the inputs that never vary."""
        return tuple(
            label for label, varies in zip(self.columns.labels, self.varying, strict=True) if not varies
        )

    @property
    def highest(self) -> np.ndarray:
        """`(d,)`: the highest degree that each input's law has; zero for an input that is ignored."""
        return np.where(self.varying, [family.highest for family in self.families], 0)

    def resolves(self, terms: np.ndarray) -> np.ndarray:
        """Which terms the design can tell from lower ones, as far as it is known: k levels fix degree k - 1."""
        limits = self.highest if is_traced(self.levels) else np.minimum(self.highest, self.levels - 1)
        return np.asarray((terms <= limits).all(axis=1))

    def _unexpanded(self, degree: int, q: float) -> tuple[np.ndarray, np.ndarray]:
        """A hyperbolic set with only the first contrast of each categorical input, and which inputs those are."""
        terms = exponents.hyperbolic(self.varying, degree, q)
        unordered = np.array([family.name == "categorical" for family in self.families])
        return terms[self.resolves(terms) & (terms[:, unordered] <= 1).all(axis=1)], unordered

    def count(self, degree: int, q: float) -> int:
        """At least the number of `candidates`, found without building a set that is too large."""
        size = exponents.count(int(self.varying.sum()), degree, q)
        if not self.columns.categorical or size > exponents.MAX_CANDIDATES // 4:
            return size
        terms, unordered = self._unexpanded(degree, q)
        return int(np.where(unordered & (terms > 0), self.highest, 1.0).prod(axis=1).sum())

    def candidates(self, degree: int, q: float) -> np.ndarray:
        """The hyperbolic set's terms that the design resolves. Every contrast of categories counts as degree one."""
        terms, unordered = self._unexpanded(degree, q)
        for i in np.flatnonzero(unordered):
            terms = exponents.with_contrasts(terms, int(i), int(self.highest[i]))
        return terms[self.resolves(terms)] if unordered.any() else terms

    def basis(self, terms: np.ndarray, size: int | None = None) -> Basis:
        """The basis of these terms. With `size` it is padded, to share compiled code with its like."""
        degree = int(terms.max())
        if size is not None:
            degree, terms = (
                32 if degree <= 32 else exponents.MAX_DEGREE,
                np.pad(terms, ((0, size - len(terms)), (0, 0))),
            )
        if degree not in self._recurrences:
            rows = [family.recurrence(degree) for family in self.families]
            self._recurrences[degree] = namespace(rows).stack(rows, axis=-1)
        scores = tuple(tuple(map(to_device, family.score)) for family in self.families)
        return Basis(to_device(terms), to_device(self._recurrences[degree]), scores, exponents.width(terms))

    def typical(self, num: int) -> Data | None:
        """`(num, d)` standardised quasi-random points from the inputs' law, if one was given."""
        if self.columns.inputs is None:
            return None
        noise = to_device(normal_points(num, self.columns.dimension))
        return on_host(from_normal(self.columns.inputs, noise, self.columns))

    @precise
    def orthonormalised(self, basis: Basis) -> tuple[Basis, Data | None]:
        """`basis` made orthonormal under dependent inputs, and the matrix that takes its coefficients to the new.

        This is Gram-Schmidt on a quasi-random sample (Jakeman and co-authors, 2019), so a constant stays first.
        """
        if self.columns.inputs is None or self.columns.inputs.copula is None:
            return basis, None
        points = self.typical(2**15 if basis.size <= 512 else 2**13)
        assert points is not None
        psi = design_matrix(basis, on_host(basis.exponents), points).T / len(points) ** 0.5
        xp = namespace(psi)
        ridge = resolution() * xp.eye(basis.size, dtype=psi.dtype)
        factor = qr(xp.concatenate([psi, ridge]))[1]
        factor = factor * xp.sign(xp.diag(factor))[:, None]
        return dataclasses.replace(basis, mixing=to_device(xp.linalg.inv(factor).T)), factor


def count_levels(points: Data) -> Data:
    """`Space.levels` of `(n, d)` points."""
    xp = namespace(points)
    if (
        xp is np
        and len(points) > 4096
        and (first := count_levels(points[:4096])).min() > exponents.MAX_DEGREE
    ):
        return first
    ordered = xp.sort(points if xp is np else jax.lax.stop_gradient(points), axis=0)
    # Values are told apart by their ratio as well as by their distance, for laws that span decades.
    apart = xp.minimum(ordered[-1:] / 2 - ordered[:1] / 2, xp.abs(ordered[1:])) * resolution()
    return 1 + (xp.diff(ordered, axis=0) > apart).sum(axis=0, dtype=np.int32)
