"""Cross-validation of a sparse fit in which every fold chooses its own terms."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.polynomial.basis import Basis, Space, design_matrix
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.uncertainty import ranks
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, namespace
from jaxemu_kernels.polynomial.lars import Path
from jaxemu_kernels.polynomial.regression import least_squares, rounding_error
from jaxemu_kernels.staging import kernel, on_cpu

from ._search import Sizes, SparseFits, paths

# Of so few sites, as of an input with two or three levels, none can be left out.
FEW_SITES = 4


def _fold_numbers(curve: Curves, folds: int) -> Data:
    """Sites are dealt out in the order of their mean output, so that the rows' order does not matter."""
    xp, sites, rows = namespace(curve), curve.sites(), curve.rows[0]
    seen = sites.total(rows) > 0
    by_site = sites.spread(ranks(sites.average(curve.y.T, curve.rows.T)[:, 0], sites.total(rows)))
    return xp.where(seen.sum() > FEW_SITES, by_site, ranks(curve.y[0], rows)) % folds


def batch_of(entries: int) -> int | None:
    """For `lax.map`: how many least-squares problems of this size to solve at once. A CPU takes them in turn."""
    return None if on_cpu() else max(1, 2**24 // entries)


@kernel()
def _refitted(
    basis: Basis, curves: Curves, order: jax.Array, sizes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def one(fold: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        y, rows, order, size = fold
        psi, used = basis.subset(order)(curves.x[0]), jnp.arange(len(order), dtype=size.dtype) < size
        coefficients, _, error = least_squares(psi, y, rows, used.astype(y.dtype))
        return coefficients @ psi, jnp.maximum(error, rounding_error(y))

    return jax.lax.map(
        one, (curves.y, curves.rows, order, sizes), batch_size=batch_of(order.shape[1] * curves.y.shape[1])
    )


def _predictions(space: Space, curves: Curves, candidates: np.ndarray, path: Path) -> tuple[Data, Data]:
    """Each curve's fit at all the points, and its corrected leave-one-out error."""
    basis = space.basis(candidates, len(candidates))
    if is_traced(path):  # LARS has no derivative, so least squares repeats its last step.
        return _refitted(basis, curves, path.order[:, : len(candidates)], path.size)
    used = np.arange(path.order.shape[1]) < path.size[:, None]
    terms, where = np.unique(np.asarray(path.order)[used], return_inverse=True)
    coefficients = np.zeros((len(used), len(terms)))
    coefficients[np.nonzero(used)[0], where] = path.coefficients[used]
    return coefficients @ design_matrix(basis, candidates[terms], curves.x[0]), path.error


def held_out_residuals(
    space: Space, curves: Curves, fits: list[list[SparseFits]], sizes: Sizes, lanes: int
) -> list[Data]:
    """For each curve, whose best `fits` are given in order: each run's residual under a fit that left out its site.

    Each fold runs LARS on the best sets and takes its own best, as the search did. `lanes` is as for `paths`.
    """
    # With few runs, each counts for more and so does the luck of choosing a set; such fits are also cheap.
    runs = curves.y.shape[1]
    folds = 12 if sizes.given or 160 < runs <= 2000 else 24 if runs <= 160 else 6
    fits, together = [own[: 3 if runs <= 160 else 1] for own in fits], max(1, 2**22 // (folds * runs))
    residuals = []
    for start in range(0, len(fits), together):
        progress.step("cross-validating")
        outputs = range(start, min(start + together, len(fits)))
        each = {k: Curves(curves.x, curves.y[k : k + 1], curves.rows[k : k + 1]) for k in outputs}
        left_out = {
            k: _fold_numbers(each[k], folds)[None] == np.arange(folds, dtype=np.int32)[:, None]
            for k in outputs
        }
        training = {k: _without(each[k], left_out[k]) for k in outputs}
        found = _fold_paths(space, training, fits, sizes.terms, lanes)
        residuals += [_residuals(space, each[k], left_out[k], fits[k], found[k]) for k in outputs]
    return residuals


def _without(curve: Curves, left_out: Data) -> Curves:
    """One curve as a curve for each fold."""
    rows = namespace(curve, left_out).where(left_out, 0, curve.rows)
    return Curves(curve.x, curve.y * rows, rows)


def _fold_paths(
    space: Space, training: dict[int, Curves], fits: list[list[SparseFits]], terms: int | None, lanes: int
) -> dict[int, list[Path]]:
    """Each output's folds through each of its sets. All the folds that try one set run together."""
    users: dict[tuple[int, float], list[tuple[int, int]]] = {}
    for k in training:
        for rank, fit in enumerate(fits[k]):
            users.setdefault((fit.degree, fit.q), []).append((k, rank))
    found, xp = {}, namespace(training)
    for pairs in users.values():
        x, y, rows = zip(*(training[k] for k, _ in pairs), strict=True)
        candidates, folds = fits[pairs[0][0]][pairs[0][1]].candidates, len(y[0])
        (path,) = paths(
            space, Curves(x[0], xp.concatenate(y), xp.concatenate(rows)), [candidates], terms, lanes
        )
        for place, pair in enumerate(pairs):
            found[pair] = Path(*(part[place * folds : (place + 1) * folds] for part in path))
    return {k: [found[k, rank] for rank in range(len(fits[k]))] for k in training}


def _residuals(
    space: Space, curve: Curves, left_out: Data, fits: list[SparseFits], folds: list[Path]
) -> Data:
    """Of one curve, from the paths of its `folds` through the set of each of its `fits`."""
    training, whole = _without(curve, left_out), fits[0].path
    found = [
        _predictions(space, training, fit.candidates, path) for fit, path in zip(fits, folds, strict=True)
    ]
    xp, own = namespace(found), whole.error
    predicted, claims = (xp.stack(part) for part in zip(*found, strict=True))
    if xp is jnp:
        own = _predictions(space, curve, fits[0].candidates, jax.tree.map(lambda part: part[None], whole))[1]
    residuals = curve.y - predicted[claims.argmin(axis=0), np.arange(len(left_out))]
    # The folds show how far a fit's own estimate is too low. Where a fold's is above the whole fit's, having fewer
    # runs has cost it that much, which is no part of the whole fit's error.
    shrinkage = xp.sqrt(xp.minimum(own / claims.min(axis=0), 1))
    return xp.where(left_out, residuals * shrinkage[:, None], 0).sum(axis=0)
