"""How well drawn fields match an ensemble. Moments alone mislead, so look at all three measures."""

from typing import Any, NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._inputs.ensembles import as_ensemble
from jaxemu._types import Numbers

_BLOCK = 1024


class MomentErrors(NamedTuple):
    """Relative errors, each in the Euclidean norm over all cells or pairs of cells."""

    mean: float
    covariance: float
    skewness: float
    kurtosis: float


def moment_errors(draws: Numbers, reference: Numbers) -> MomentErrors:
    """The relative errors in `mean`, `covariance`, `skewness` and `kurtosis` (Ma and Zabaras, Eq. 48).

    `draws` is `(num, *grid)` and `reference` is `(R, *grid)`. Moments divide by the number of fields, and a
    normal's kurtosis is 3. Inactive cells are left out, as are, for skewness and kurtosis, those that never
    vary in `reference`; where only the draws never vary, theirs count as zero.

    >>> import numpy as np, jaxemu as je
    >>> fields = np.random.default_rng(0).gamma(2.0, size=(50, 4, 4))
    >>> round(je.metrics.moment_errors(2 * fields, fields).covariance, 6)
    3.0
    """
    true, drawn = _active_cells(reference, draws=draws)
    means = [rows.mean(axis=0) for rows in (drawn, true)]
    varies = np.ptp(true, axis=0) > 0
    drawn, true = (
        np.where(np.ptp(a, axis=0) > 0, a - m, 0) for a, m in zip((drawn, true), means, strict=True)
    )
    skewness, kurtosis = zip(_shape_moments(drawn), _shape_moments(true), strict=True)
    return MomentErrors(
        _relative(*means),
        _covariance_error(drawn, true),
        _relative(skewness[0][varies], skewness[1][varies]),
        _relative(kurtosis[0][varies], kurtosis[1][varies]),
    )


def novelty(draws: Numbers, reference: Numbers, fresh: "Numbers | None" = None) -> float:
    """The median distance from a draw to its nearest training field, over the same for `fresh` true fields.

    Copies score 0 and true fields 1. `reference` holds the training fields; each argument is `(count, *grid)`.
    Without `fresh`, each training field stands in for one, against the others; that is fair only if they are
    independent, as overlapping windows of one image are not.

    >>> import numpy as np, jaxemu as je
    >>> fields = np.random.default_rng(0).normal(size=(50, 4, 4))
    >>> round(je.metrics.novelty(fields[:10], fields), 3)
    0.0
    """
    true, drawn, *new = _active_cells(reference, draws=draws, **({} if fresh is None else {"fresh": fresh}))
    usual = np.median(_nearest(new[0], true) if new else _nearest(true, true, others=True))
    if usual == 0:
        raise InputError(
            f"most of {'fresh' if new else 'reference'} repeat a training field, so no distance is typical; "
            "pass fresh fields that were held out"
        )
    return float(np.median(_nearest(drawn, true)) / usual)


def connectedness(fields: Numbers, *, threshold: float = 0.5, axis: int = 0) -> float:
    """The share of all channel cells, those over `threshold`, in a body that joins inlet to outlet.

    `fields` is `(R, *grid)`. Inlet and outlet are the two ends of the grid's `axis`. Cells are joined by
    their faces, not by their corners. With no channel cell the share is 0.

    >>> import jaxemu as je
    >>> je.metrics.connectedness([[[1, 0, 1], [1, 0, 0], [1, 0, 0]]])
    0.75
    """
    from scipy import ndimage

    values, level = _concrete(fields, "fields"), as_array(threshold, "threshold")
    if as_count(axis, "axis", minimum=0) >= values.ndim - 1 or level.ndim:
        raise InputError(
            f"threshold must be one number and axis one of the grid's, 0 to {values.ndim - 2}, "
            f"not {threshold!r} and {axis!r}"
        )
    joined = total = 0
    for field in values:
        bodies = np.zeros(field.shape, np.int32)
        ndimage.label(field > level, output=bodies)
        spanning = np.intersect1d(bodies.take(0, axis), bodies.take(-1, axis))
        sizes = np.bincount(bodies.ravel())
        joined, total = joined + sizes[spanning[spanning > 0]].sum(), total + sizes[1:].sum()
    return float(joined / max(total, 1))


def _concrete(
    fields: Numbers, name: str, minimum: int = 1, grid: tuple[int, ...] | None = None
) -> np.ndarray:
    array = as_ensemble(fields, name, minimum=minimum, grid=grid)
    if not isinstance(array, np.ndarray):
        raise InputError(f"{name} is being traced; measure fields outside jit, vmap and grad")
    return array


def _active_cells(reference: Numbers, **others: Any) -> list[np.ndarray]:
    """`reference` and then the others, each as `(count, active cells)`."""
    arrays = [_concrete(reference, "reference", 2)]
    inactive = np.isnan(arrays[0][0])
    for name, other in others.items():
        arrays.append(_concrete(other, name, grid=inactive.shape))
        if (np.isnan(arrays[-1][0]) != inactive).any():
            raise InputError(f"{name} and reference have different NaN (inactive) cells; mask both alike")
    return [a[:, ~inactive] if inactive.any() else a.reshape(len(a), -1) for a in arrays]


def _ratio(error: float, size: float) -> float:
    return float(error / size) if size else float("inf") if error else 0.0


def _relative(estimate: np.ndarray, truth: np.ndarray) -> float:
    return _ratio(float(np.linalg.norm(estimate - truth)), float(np.linalg.norm(truth)))


def _shape_moments(deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = deviations.std(axis=0)
    scores = deviations / np.where(sd > 0, sd, 1)
    squares = scores * scores
    return (squares * scores).mean(axis=0), (squares * squares).mean(axis=0)


def _covariance_error(drawn: np.ndarray, true: np.ndarray) -> float:
    """In blocks, over pairs of cells or pairs of fields, whichever are fewer."""
    drawn, true = drawn / np.sqrt(len(drawn)), true / np.sqrt(len(true))
    error = size = 0.0
    if true.shape[1] > len(drawn) + len(true):

        def inner(a: np.ndarray, b: np.ndarray) -> float:
            return sum(((a[i : i + _BLOCK] @ b.T) ** 2).sum() for i in range(0, len(a), _BLOCK))

        size = inner(true, true)
        error = max(inner(drawn, drawn) - 2 * inner(drawn, true) + size, 0)
    else:
        for i in range(0, true.shape[1], _BLOCK):
            ours, theirs = (a[:, i : i + _BLOCK].T @ a for a in (drawn, true))
            error, size = error + ((ours - theirs) ** 2).sum(), size + (theirs**2).sum()
    return _ratio(error**0.5, size**0.5)


def _nearest(rows: np.ndarray, fields: np.ndarray, *, others: bool = False) -> np.ndarray:
    """Each row's distance to the nearest field, or with `others` to the nearest but the one of its index."""
    centre = fields.mean(axis=0)
    deviations = fields - centre
    norms, distances = (deviations**2).sum(axis=1), []
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        scores = norms - 2 * (block - centre) @ deviations.T
        if others:
            np.fill_diagonal(scores[:, start:], np.inf)
        distances.append(np.linalg.norm(block - fields[scores.argmin(axis=1)], axis=1))
    return np.concatenate(distances)
