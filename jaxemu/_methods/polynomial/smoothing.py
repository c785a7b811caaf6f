"""Expansions for uneven designs: all terms are kept, and shrunk under a prior that the data choose.

Least squares on polynomials swings between far-apart points, so a sparse fit has to stop at a low degree. With
normal coefficients whose variance falls with the degree, the fit is a Gaussian process: it follows the data within
their noise, stays level in a gap, and has a variance that grows there. For each input, the restricted likelihood
chooses how fast the variances fall, and whether the polynomials are in the input or in a logarithm of it.

This runs on the host. No fit under a trace comes here, since it chooses its sizes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, float_type

from . import exponents, families
from .basis import Basis, Space, design_matrix
from .families import Family
from .uncertainty import Estimate, probes, scattered

MAX_INPUTS = 12
_DEGREE, _MOST_TERMS, _MOST_POINTS = 28, 384, 256
# The part of [-1, 1] that an input's range takes. Beyond it the coordinate levels off, and with it the function.
_REACH = 0.9
# Of the noise variance to that of the function.
_RATIOS = np.logspace(-12, 2, 43)
_DEGREES = np.arange(_DEGREE + 1.0)
# The prior variance of each degree, from an analytic function's to a barely continuous one's.
_SPECTRA = [rate**_DEGREES for rate in (0.002, 0.02, 0.07, 0.17, 0.33, 0.55)] + [
    (1 + (_DEGREES / knee) ** 2) ** -power
    for knee, power in ((0.5, 2), (1.5, 3), (1.5, 2), (4, 3), (2, 1.25))
]

Sample = tuple[np.ndarray, np.ndarray]
"""`(n, d)` points, and the `(n, m)` values of functions there."""


class Prior(NamedTuple):
    """Functions with a free constant, whose other coefficients on `terms` are `root @ z` for independent normal z."""

    space: Space
    terms: np.ndarray
    root: np.ndarray

    @property
    def basis(self) -> Basis:
        return self.space.basis(self.terms, len(self.terms))

    def features(self, points: np.ndarray) -> np.ndarray:
        """`(n, terms - 1)`: the function of each z."""
        return np.asarray(design_matrix(self.basis, self.terms, points)).T @ self.root


class _Axis(NamedTuple):
    """A coordinate for a uniform input on [-1, 1]: the logarithm of the distance to `pole`, or the input itself."""

    pole: float | None = None

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate and its slope."""
        if self.pole is None:
            return _REACH * u, np.full_like(u, _REACH)
        start, end = np.log(np.abs(np.array([-1, 1]) - self.pole))
        gain = 2 * _REACH / (end - start)
        return gain * (np.log(np.abs(u - self.pole)) - start) - _REACH, gain / (u - self.pole)

    def family(self) -> tuple[Family, np.ndarray]:
        """The polynomials in this coordinate that are orthonormal in the input, and Legendre's in terms of them."""
        levels, weights = legendre.leggauss(160)
        knots, nodes = (
            self._inverse(np.linspace(-1, 1, 2 if self.pole is None else 129)),
            self._inverse(levels),
        )
        knots = np.unique(knots.astype(float_type())).astype(float)
        values, slopes = self(knots)
        margins = 2 * (1 - _REACH) / slopes[[0, -1]]
        score = (np.r_[-1 - margins[0], knots, 1 + margins[1]], np.r_[-1, values, 1], np.r_[0, slopes, 0])
        values, slopes = self(nodes)
        roots = np.sqrt(weights / slopes / (weights / slopes).sum())
        change = np.linalg.qr(roots[:, None] * _legendre(values))[1]
        recurrence = functools.partial(families.stieltjes, values, roots**2)
        return Family("uniform", 0.0, 1.0, score, recurrence), change * np.sign(np.diag(change))[:, None]

    def _inverse(self, levels: np.ndarray) -> np.ndarray:
        if self.pole is None:
            return levels
        return self.pole + (-1 - self.pole) * ((1 - self.pole) / (-1 - self.pole)) ** ((levels + 1) / 2)


def _legendre(values: np.ndarray) -> np.ndarray:
    return legendre.legvander(values, _DEGREE) * np.sqrt(2 * _DEGREES + 1)


def _axes(column: np.ndarray, zero: float) -> list[_Axis]:
    """The coordinates worth trying: with a pole beside the crowded end, or at the input's own `zero`."""
    side = 1.0 if np.median(np.unique(column)) > 0 else -1.0
    distances = np.unique(1 - side * column)
    # A pole closer than the nearest runs would open a gap between them.
    closest = max(distances[distances > 0].min(initial=2) / 2, 200 * float(np.finfo(float_type()).eps))
    poles = [side * (1 + gap) for gap in 4.0 ** -np.arange(12) if gap > closest]
    return [_Axis(), *map(_Axis, poles + [zero] * bool(closest / 50 < abs(zero) - 1 < 1))]


def _evidence(
    values: np.ndarray, squares: np.ndarray, rest: np.ndarray, count: int
) -> tuple[np.ndarray, ...]:
    """`(ratios, m)` restricted log likelihoods of m functions, and their likeliest scales.

    The Gram matrix of `count` contrasts has these eigenvalues and otherwise zeros. The functions have `squares`
    along the eigenvectors and the sum `rest` outside them. The noise ratios are relative to the mean eigenvalue.
    """
    noise = _RATIOS * max(values.sum() / count, 1e-300)
    sums = values[None] + noise[:, None]
    scales = ((1 / sums) @ squares + rest[None] / noise[:, None]) / count + 1e-300
    determinant = np.log(sums).sum(axis=1) + (count - len(values)) * np.log(noise)
    return -(count * np.log(scales) + determinant[:, None]) / 2, scales, noise


def median_ratio(logs: np.ndarray) -> int:
    """The index of the posterior median among the noise ratios, which have these log likelihoods."""
    weights = np.exp(logs - logs.max())
    return int(np.searchsorted(weights.cumsum(), weights.sum() / 2))


def _likelihood(gram: np.ndarray, y: np.ndarray) -> float:
    gram = gram - gram.mean(axis=0)
    values, vectors = np.linalg.eigh(gram - gram.mean(axis=1, keepdims=True))
    squares = (vectors.T @ (y - y.mean(axis=0))) ** 2
    logs = _evidence(np.maximum(values[1:], 0), squares[1:], squares[0], len(y) - 1)[0]
    # Averaging over the noise, and not taking the best, keeps a few points from being fitted by luck.
    return float((logs.max(axis=0) + np.log(np.exp(logs - logs.max(axis=0)).sum(axis=0))).sum())


def learn(space: Space, samples: Sequence[Sample]) -> Prior:
    """The prior under which the samples are likeliest, found by trying each input's options in turn."""
    progress.step("choosing a smooth basis")
    picks = [scattered(y[:, 0], np.ones(len(y)))[:_MOST_POINTS] for _, y in samples]
    samples = [
        (x[rows].astype(float), y[rows].astype(float)) for (x, y), rows in zip(samples, picks, strict=True)
    ]
    points, dimension = np.concatenate([x for x, _ in samples]), space.columns.dimension
    starts = np.cumsum([len(x) for x, _ in samples])[:-1]
    zeros = np.asarray(space.columns.standardise(np.zeros((1, dimension))), float)[0]
    inputs = [int(i) for i in np.flatnonzero(space.varying)]
    axes = {
        i: _axes(points[:, i], zeros[i]) if space.families[i].name == "uniform" else [None] for i in inputs
    }

    @functools.cache
    def polynomials(i: int, axis: _Axis | None) -> list[np.ndarray]:
        if axis is not None:
            return np.split(_legendre(axis(np.clip(points[:, i], -1, 1))[0]), starts)
        terms = np.outer(np.minimum(_DEGREES, space.highest[i]), np.arange(dimension) == i).astype(np.int8)
        return np.split(design_matrix(space.basis(terms, len(terms)), terms, points).T, starts)

    def variances(i: int, spectrum: int) -> np.ndarray:
        degrees = _DEGREES.astype(int)
        degrees = np.minimum(degrees, 1) if space.families[i].name == "categorical" else degrees
        return _SPECTRA[spectrum][degrees] * (space.highest[i] >= _DEGREES)

    def grams(i: int, axis: _Axis | None, spectrum: int) -> list[np.ndarray]:
        return [(psi * variances(i, spectrum)) @ psi.T for psi in polynomials(i, axis)]

    def score(i: int, others: list[np.ndarray], option: tuple[_Axis | None, int]) -> float:
        parts = zip(others, grams(i, *option), samples, strict=True)
        return sum(_likelihood(other * own, y) for other, own, (_, y) in parts)

    chosen = {i: (axes[i][0], 3) for i in inputs}
    for i in inputs * min(len(inputs), 2):
        rest = [grams(j, *chosen[j]) for j in inputs if j != i]
        others = [np.prod([own[k] for own in rest], axis=0) for k in range(len(samples))]
        best, spectra = functools.partial(max, key=functools.partial(score, i, others)), range(len(_SPECTRA))
        if len(inputs) == 1:
            chosen[i] = best((axis, spectrum) for axis in axes[i] for spectrum in spectra)
        else:
            axis = best((axis, chosen[i][1]) for axis in axes[i])[0]
            chosen[i] = best((axis, spectrum) for spectrum in spectra)
    return _prior(space, {i: (axis, variances(i, spectrum)) for i, (axis, spectrum) in chosen.items()})


def _prior(space: Space, chosen: dict[int, tuple[_Axis | None, np.ndarray]]) -> Prior:
    """The prior on the terms of largest variance, given each input's coordinate and variances."""
    terms, variances, own = np.zeros((1, space.columns.dimension), np.int8), np.ones(1), list(space.families)
    for i, (_, spectrum) in chosen.items():
        products = np.outer(variances, spectrum).ravel()
        kept = np.argsort(-products, kind="stable")[: min(_MOST_TERMS, np.count_nonzero(products > 1e-16))]
        terms, variances = terms[kept // len(spectrum)], products[kept]
        terms[:, i] = kept % len(spectrum)
    root = np.tile(np.sqrt(variances), (len(terms), 1))
    for i, (axis, _) in chosen.items():
        change = np.eye(exponents.MAX_DEGREE)
        if axis is not None:
            own[i], change = axis.family()
        root = root * change[np.ix_(terms[:, i], terms[:, i])]
    return Prior(dataclasses.replace(space, families=own), terms, root[:, 1:])


class Directions(NamedTuple):
    """The prior's functions, turned so that they are orthogonal on a design and sorted by their size there."""

    coefficients: np.ndarray
    """`(terms, terms - 1)`. The functions have a zero mean on the design."""
    left: np.ndarray
    """`(n, r)`: the first r functions on the design, scaled to unit length."""
    lengths: np.ndarray
    """`(terms - 1,)`: their lengths there, which are zero past r."""

    @classmethod
    def of(cls, prior: Prior, points: np.ndarray) -> "Directions":
        features, size = prior.features(points), prior.root.shape[1]
        root, means = prior.root.copy(), features.mean(axis=0)
        root[0] -= means
        left, lengths, right = np.linalg.svd(features - means, full_matrices=len(points) < size)
        rank = min(len(points) - 1, size)
        return cls(root @ right.T, left[:, :rank], np.pad(lengths[:rank], (0, size - rank)))

    def evidence(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """For `(n, m)` values: `(ratios, m)` log likelihoods and scales, and each ratio's noise at unit scale."""
        centred = y - y.mean(axis=0)
        along = self.left.T @ centred
        rest = ((centred - self.left @ along) ** 2).sum(axis=0)
        return _evidence(self.lengths[: len(along)] ** 2, along**2, rest, len(y) - 1)

    def factor(self, noise: float) -> np.ndarray:
        """`(terms, terms)`: a square root of the coefficients' posterior covariance at unit scale."""
        constant = np.eye(len(self.coefficients), 1) * np.sqrt(noise / len(self.left))
        return np.c_[constant, self.coefficients * np.sqrt(noise / (self.lengths**2 + noise))]


def variance_between(prior: Prior, factor: np.ndarray, points: np.ndarray) -> float:
    """The mean variance, at the `probes` of a design, of functions whose coefficients have this factor."""
    asked, weights = probes(prior.space, points, np.asarray(len(points)))
    return float(((factor.T @ design_matrix(prior.basis, prior.terms, asked)) ** 2).sum(axis=0) @ weights)


def disagreement(prior: Prior, own: Data, basis: Basis, other: Data, points: np.ndarray) -> float:
    """The mean squared difference, at the `probes` of a design, between a smooth function and one on `basis`.

    Where two fits that both follow the runs disagree between them, the sparse one cannot be sure of itself.
    """
    asked, weights = probes(prior.space, points, np.asarray(len(points)))
    first = own[: len(prior.terms)] @ design_matrix(prior.basis, prior.terms, asked)
    return float((first - other @ design_matrix(basis, np.asarray(basis.exponents), asked)) ** 2 @ weights)


def smooth(prior: Prior, points: np.ndarray, y: np.ndarray) -> tuple[list[Estimate], np.ndarray]:
    """The posterior of each of the `(n, m)` functions, and its noise variance at the prior's unit scale.

    A posterior is widened if it misses left-out points by more than it claims.
    """
    directions, y, estimates = Directions.of(prior, points), y.astype(float), []
    logs, scales, noises = directions.evidence(y)
    left, squares = directions.left, directions.lengths[: directions.left.shape[1]] ** 2
    for k, values in enumerate(y.T):
        best = median_ratio(logs[:, k])
        noise, along = noises[best], left.T @ (values - values.mean())
        coefficients = directions.coefficients[:, : len(along)] @ (
            along * np.sqrt(squares) / (squares + noise)
        )
        coefficients[0] += values.mean()
        # Written through what is shrunk away, both keep their digits where the fit nearly interpolates.
        lost, spanned = noise / (squares + noise), len(along) == len(y) - 1
        residuals = left @ (along * lost) + (0 if spanned else values - values.mean() - left @ along)
        free = left**2 @ lost + (0 if spanned else np.maximum(1 - 1 / len(y) - (left**2).sum(axis=1), 0))
        scale = max(scales[best, k], np.mean(residuals**2 / free) / noise)
        factor, floor = np.sqrt(scale) * directions.factor(noise), np.asarray(scale * noise)
        between = floor + variance_between(prior, factor, points[scattered(values, np.ones(len(y)))])
        errors = np.mean((residuals / free) ** 2), between, np.mean(residuals**2)
        estimates.append(
            Estimate(prior.terms, coefficients, factor, 0 * coefficients, floor, np.full(3, floor), *errors)
        )
    return estimates, noises[[median_ratio(column) for column in logs.T]]
