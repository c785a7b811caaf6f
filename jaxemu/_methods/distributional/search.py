"""Choose each parameter's terms: add by Rao's score test, drop by Wald's, and keep a step if the refit bears it out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxemu._methods.polynomial import exponents
from jaxemu._staging import progress
from jaxemu._staging.tracing import float_type, on_host
from jaxemu_kernels.staging import bucket

from .likelihood import Family, Maximum, Problem, least_spread, maximise, start, uncertainty
from .runs import Sample, Terms

TOLERANCE = 1e-2
"""In nats: far below the price of a term."""
TIGHT = 1e-10
"""For a fit that may be differentiated."""
_MOST_TERMS = 256
_ROUNDS = 40
_DISCOUNTS = (1.0, 0.3, 0.1)
"""Some terms only help together, so a search that has stalled tries more of them at a share of their price."""


class Fit(NamedTuple):
    terms: Terms
    problem: Problem
    maximum: Maximum


def fit_terms(sample: Sample, family: Family, terms: Terms, first: np.ndarray | None, tol: float) -> Fit:
    """The maximum on `terms`, from the coefficients `first` or else from the family's own start."""
    problem = sample.problem(family, terms)
    if first is not None:
        first = np.pad(first, (0, terms.padded_size - len(first))).astype(float_type())
    return Fit(terms, problem, on_host(maximise(problem, start(problem) if first is None else first, tol)))


def _prices(sample: Sample, terms: Terms) -> np.ndarray:
    """The deviance that each term must gain: Akaike's 2, and twice the log of how many rivals are as simple."""
    dimension = int(sample.space.varying.sum())
    rivals = [math.comb(dimension + int(degree), dimension) for degree in sample.order(terms.exponents)]
    return 2 + 2 * np.log(np.array(rivals, float) * (1 + terms.parameter))


def _small_sample(sample: Sample, size: int) -> float:
    """The factor by which more terms gain more than their due when the runs are few (Hurvich and Tsai)."""
    return sample.count / max(sample.count - 2 * size, 1)


def criterion(sample: Sample, fit: Fit) -> float:
    """The deviance and the price of the terms; lower is better."""
    price = _prices(sample, fit.terms).sum() * _small_sample(sample, fit.terms.size)
    return float(np.nan_to_num(2 * fit.maximum.loss + price, nan=np.inf))


def _candidates(sample: Sample, terms: Terms, degrees: Sequence[int]) -> Terms:
    """For each parameter: all terms of low degree, the neighbours of its own, and those of the other parameters."""
    space, sets = sample.space, []
    for parameter, highest in enumerate(degrees):
        own, room = terms.exponents[terms.parameter == parameter], 400 if parameter == 0 else 50
        low = max(p for p in range(1, 7) if p == 1 or space.count(p, 1) <= room)
        rows = [own, space.candidates(low, 1), terms.exponents, exponents.neighbours(own, space.varying)]
        rows = exponents.distinct(np.concatenate(rows))[0][len(own) :]
        sets.append(rows[(sample.order(rows) <= highest) & space.resolves(rows)])
    found = Terms.of(sets)
    return found.take(np.argsort(_prices(sample, found), kind="stable")[: max(2**23 // len(sample.y), 128)])


def _columns(sample: Sample, terms: Terms, scores: np.ndarray) -> np.ndarray:
    """`(terms, runs)`: the slope of each run's log density in each coefficient."""
    rows, where = exponents.distinct(terms.exponents)
    design = np.asarray(sample.design(rows, bucket(len(rows), minimum=32, steps=1)), float)
    return design[where, : sample.count] * scores[terms.parameter, : sample.count]


def _forward(
    sample: Sample,
    terms: Terms,
    candidates: Terms,
    scores: np.ndarray,
    target: np.ndarray,
    most: int,
    discount: float = 1.0,
) -> Terms:
    """The candidates that forward selection adds to a regression of `target` on the terms times their scores."""
    if not candidates.size:
        return candidates
    basis = np.linalg.qr(_columns(sample, terms, scores).T)[0]
    columns, prices = _columns(sample, candidates, scores), discount * _prices(sample, candidates)
    negligible = 1e-4 * (columns**2).sum(axis=1) + 1e-300
    columns, target = columns - (columns @ basis) @ basis.T, target - basis @ (target @ basis)
    chosen = []
    for size in range(terms.size, min(terms.size + most, _MOST_TERMS, sample.count // 3)):
        squares, left = np.einsum("ij,ij->i", columns, columns), target @ target
        if left <= sample.count * least_spread() ** 2:
            break
        shares = np.where(squares > negligible, (columns @ target) ** 2 / (squares + 1e-300) / left, 0)
        gains = -sample.count * np.log1p(-np.minimum(shares, 1 - 1e-15))
        best = int(np.argmax(gains - prices * _small_sample(sample, size)))
        if gains[best] <= prices[best] * _small_sample(sample, size):
            break
        chosen.append(best)
        new = columns[best] / math.sqrt(squares[best])
        columns -= np.outer(columns @ new, new)
        target = target - new * (new @ target)
    return candidates.take(chosen)


def _least_squares_terms(sample: Sample, y: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The exponents that forward selection gives a regression of `y`, and its residuals."""
    terms, ones = Terms.of([sample.constant]), np.ones((1, len(y)))
    while (more := _forward(sample, terms, _candidates(sample, terms, [degree]), ones, y, 16)).size:
        terms = terms.joined(more)
    design = _columns(sample, terms, ones).T
    return terms.exponents, y - design @ np.linalg.lstsq(design, y, rcond=None)[0]


def first_terms(sample: Sample, degrees: Sequence[int]) -> Terms:
    """For the first two parameters, the terms beyond the constant that the mean and the residuals' size ask for."""
    mean, residuals = _least_squares_terms(sample, np.asarray(sample.y[: sample.count], float), degrees[0])
    spread = _least_squares_terms(sample, np.sqrt(np.abs(residuals)), degrees[1])[0]
    exact = residuals.std() < 3 * least_spread()
    return Terms.of([mean[1:], spread[1 : 1 if exact else 1 + sample.count // 10]])


def _pruned(sample: Sample, fit: Fit, required: int) -> Fit:
    """`fit` without the terms that are not worth their price, if that is better. The first `required` stay."""
    size = fit.terms.size
    root = np.asarray(uncertainty(fit.problem, fit.maximum.coefficients).root, float)[:size]
    covariance, values = root @ root.T, np.array(fit.maximum.coefficients[:size], float)
    prices, kept = _prices(sample, fit.terms) * _small_sample(sample, size), np.ones(size, bool)
    while True:
        free = kept & (np.arange(size) >= required) & (np.diagonal(covariance) > 0)
        worth = np.where(free, values**2 / np.where(free, np.diagonal(covariance), 1) - prices, np.inf)
        if not worth[worst := int(worth.argmin())] < 0:
            break
        shift = covariance[:, worst] / covariance[worst, worst]
        values, covariance = values - shift * values[worst], covariance - np.outer(shift, covariance[worst])
        kept[worst] = False
    if kept.all():
        return fit
    smaller = fit_terms(sample, fit.problem.family, fit.terms.take(kept), values[kept], TOLERANCE)
    return min(fit, smaller, key=lambda fit: criterion(sample, fit))


def search(sample: Sample, fit: Fit, required: int, degrees: Sequence[int]) -> Fit:
    """The best fit that steps from `fit` reach. It keeps the first `required` terms.

    `degrees` is the highest total degree that each parameter may have, or -1 for one that gains no terms.
    """
    fit, ones, attempt = _pruned(sample, fit, required), np.ones(sample.count), 0
    for _ in range(_ROUNDS):
        progress.step(f"choosing terms, with {fit.terms.size} so far")
        scores = np.asarray(uncertainty(fit.problem, fit.maximum.coefficients).scores, float)
        if attempt == len(_DISCOUNTS) or not np.isfinite(scores).all():
            break
        candidates, most = _candidates(sample, fit.terms, degrees), max(4 << attempt, fit.terms.size // 2)
        more, larger = _forward(sample, fit.terms, candidates, scores, ones, most, _DISCOUNTS[attempt]), fit
        if more.size:
            first = np.asarray(fit.maximum.coefficients[: fit.terms.size])
            larger = fit_terms(sample, fit.problem.family, fit.terms.joined(more), first, TOLERANCE)
            larger = _pruned(sample, larger, required)
        better = criterion(sample, larger) < criterion(sample, fit) - 0.1
        fit, attempt = (larger, 0) if better else (fit, attempt + 1)
    return fit
