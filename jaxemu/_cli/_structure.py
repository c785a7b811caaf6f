"""A field's correlation as the flags of `jaxemu field` give it, and as measurements correct it."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import jaxemu as je
from jaxemu._errors import AccuracyWarning, InputError
from jaxemu.covariance import Covariance, Exponential, Gaussian, Matern, Nugget, Spherical

_FAMILIES = {
    "exponential": Exponential,
    "spherical": Spherical,
    "gaussian": Gaussian,
    "matern32": functools.partial(Matern, nu=1.5),
    "matern": Matern,
}
_EVIDENCE = 2.0
"""The nats of likelihood that an estimate must gain for each number that it changes: a test at the 5% level."""
_TREND_LEVEL = 0.01
_LEAST_POINTS, _MOST_POINTS = 10, 2000


class Structure(NamedTuple):
    """What is `None` has not been given."""

    family: str
    lengths: tuple[float, ...] | None
    angles: tuple[float, ...] | None
    nugget: float | None
    """The share of the variance that has no correlation at all."""

    def covariance(self, variance: float = 1.0) -> Covariance:
        share = self.nugget or 0.0
        smooth = _FAMILIES[self.family](self.lengths, variance * (1 - share))
        if self.angles is not None:
            smooth = smooth.rotated(np.squeeze(self.angles))
        return smooth + Nugget(variance * share) if share else smooth

    def flags(self) -> str:
        numbers = {
            "lengthscale": self.lengths,
            "angle": self.angles,
            "nugget": self.nugget and (self.nugget,),
        }
        given = [
            f"--{name} {','.join(f'{v:.4g}' for v in values)}" for name, values in numbers.items() if values
        ]
        return " ".join([f"--covariance {self.family}", *given])


def estimate(
    given: Structure, x: np.ndarray, y: np.ndarray, mean: float | None, sd: float | None, *, fixed: bool
) -> tuple[Structure, float, float]:
    """The structure, the mean and the deviation that suit the measurements.

    `fit_gp` estimates the structure. Each of its numbers then goes back to the given one, or the nugget to zero,
    unless the measurements plainly prefer the estimate. So a direction that they say little about stays as given.
    """
    if sd is None and (len(y) < 3 or not np.ptp(y)):
        raise InputError("the measurements are too few or too alike to show the field's spread; give --sd")
    if given.lengths is None and (len(y) < _LEAST_POINTS or not np.ptp(x, axis=0).all() or not np.ptp(y)):
        raise InputError(
            "the measurements are too few to show the range along every axis; give --lengthscale"
        )
    (x, y), best = _thinned(x, y), given

    def score(structure: Structure) -> float:
        return _likelihood(structure, x, y, mean, sd)[0]

    if not fixed and len(y) >= _LEAST_POINTS and np.ptp(y):
        best = _fitted(given, x, y)
        own, axes = score(best), range(x.shape[1])
        groups = [] if given.lengths is None else [list(axes)] if given.angles else [[axis] for axis in axes]
        for group in groups:
            pairs = enumerate(zip(given.lengths or (), best.lengths or (), strict=True))
            plain = best._replace(
                lengths=tuple(a if i in group else b for i, (a, b) in pairs), angles=given.angles
            )
            if (other := score(plain)) > own - _EVIDENCE * (len(group) + len(given.angles or ())):
                best, own = plain, other
        if given.nugget is None and (other := score(plain := best._replace(nugget=None))) > own - _EVIDENCE:
            best, own = plain, other
        if given.lengths is not None and score(given) > own - _EVIDENCE:
            best = given
    return best, *_likelihood(best, x, y, mean, sd)[1:]


def trend(structure: Structure, x: np.ndarray, y: np.ndarray) -> tuple[int, float] | None:
    """The axis and the slope of a linear trend, if the measurements have one that their correlation cannot explain."""
    from scipy import special

    x, y = _thinned(x, y)
    axes = np.flatnonzero(spans := np.ptp(x, axis=0))
    if len(y) < _LEAST_POINTS or not np.ptp(y):
        return None
    columns = _whitened(structure, x, np.c_[np.ones(len(y)), (x - x[0])[:, axes] / spans[axes], y - y[0]])[0]
    basis, values, free = columns[:, :-1], columns[:, -1], len(y) - len(axes) - 1
    slopes = (inverse := np.linalg.pinv(basis, 1e-9)) @ values
    errors = np.linalg.norm(inverse, axis=1) * np.linalg.norm(values - basis @ slopes) / free**0.5
    scores = (np.abs(slopes) / np.maximum(errors, 1e-300))[1:]
    if special.stdtr(free, -scores.max()) > _TREND_LEVEL / 2 / len(axes):
        return None
    axis = int(axes[scores.argmax()])
    return axis, float(slopes[1 + scores.argmax()] / spans[axis])


def _thinned(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.sort(np.random.default_rng(0).permutation(len(y))[:_MOST_POINTS])
    return x[rows], y[rows]


def _whitened(structure: Structure, x: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Columns of values at `x` with their correlation taken out, and the log determinant of that."""
    from scipy import linalg

    matrix = np.asarray(structure.covariance().matrix(x - x[0]))
    factor = linalg.cholesky(matrix + 1e-11 * len(x) * np.eye(len(x)), lower=True)
    return linalg.solve_triangular(factor, columns, lower=True), 2 * np.log(np.diagonal(factor)).sum()


def _fitted(given: Structure, x: np.ndarray, y: np.ndarray) -> Structure:
    lengths = given.lengths or tuple(np.ptp(x, axis=0) / 5)
    start = given._replace(lengths=lengths, nugget=0.0 if given.nugget == 0 else given.nugget or 0.1)
    with warnings.catch_warnings(
        action="ignore", category=AccuracyWarning
    ):  # Those are about a simulator's runs.
        smooth, share = je.fit_gp(x, y, start.covariance(float(y.var()))).prior_covariance, 0.0
    if start.nugget:
        smooth, share = smooth.first, float(smooth.second.variance / smooth(x[0], x[0]))  # pyright: ignore
    angles = given.angles and tuple(np.ravel(smooth.degrees).tolist())  # pyright: ignore
    found = np.asarray((smooth.covariance if angles else smooth).lengthscale)  # pyright: ignore
    return Structure(
        given.family, tuple(found.tolist()), angles, share if given.nugget is None else given.nugget
    )


def _likelihood(
    structure: Structure, x: np.ndarray, y: np.ndarray, mean: float | None, sd: float | None
) -> tuple[float, float, float]:
    """The restricted log likelihood, and the mean and deviation, by generalised least squares unless given."""
    columns, determinant = _whitened(structure, x, np.c_[np.ones(len(y)), y - y[0]])
    (ones, values), free = columns.T, len(y)
    if mean is None:
        mean = float(y[0] + ones @ values / (ones @ ones))
        determinant, free = determinant + np.log(ones @ ones), free - 1
    squares = ((values - (mean - y[0]) * ones) ** 2).sum()
    variance = squares / free if sd is None else sd**2
    return (
        -(determinant + free * np.log(variance) + squares / variance) / 2,
        float(mean),
        float(variance**0.5),
    )
