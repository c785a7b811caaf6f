"""The expansions of new outputs on the terms that an earlier fit chose."""

import dataclasses

import numpy as np

from jaxemu._methods.polynomial.basis import Basis, Space, design_matrix
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.reuse import are_independent, with_room
from jaxemu._methods.polynomial.uncertainty import Estimate, assess, probes, scattered, widened
from jaxemu._staging.host import qr
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.polynomial.regression import dependence, rounding_error

from ._expansions import Expansions, each_output
from ._folds import FEW_SITES
from ._model import PolynomialChaos


def by_site(curves: Curves, pure: Data) -> tuple[Curves, Data]:
    """The mean of each site's runs, padded to the number of runs, and how much of the variance `pure` that hides.

    Unlike `Curves.merged`, this works under a trace.
    """
    xp, sites, rows = namespace(curves), curves.sites(), curves.rows[0]
    runs = sites.total(rows)
    seen = (runs > 0).astype(rows.dtype)
    means = sites.average(curves.y.T, rows[:, None]).T.astype(rows.dtype)
    merged = Curves(sites.first(curves.x[0], rows)[None], means, xp.broadcast_to(seen, means.shape))
    hidden = pure * (seen - seen / xp.maximum(runs, 1)).sum() / seen.sum()
    enough = seen.sum() > FEW_SITES
    return Curves(*(xp.where(enough, *pair) for pair in zip(merged, curves, strict=True))), xp.where(
        enough, hidden, 0
    )


def fit_like(space: Space, curves: Curves, like: PolynomialChaos) -> Expansions:
    """Each output on its terms in `like`: by least squares, or under the same smooth prior."""
    outputs, parts, traced = len(curves.y), like._uncertainty, is_traced(curves, like, results=True)
    if parts is None:  # Saved by the first release, which kept only the union of the outputs' terms.
        template = widened(with_room(space, like._basis, like._basis.size))
        terms, own = on_host((like._basis.exponents, like.coefficients))
        terms, own = namespace(terms).broadcast_to(terms, (outputs, *terms.shape)), own.reshape(-1, outputs).T
    else:
        template = with_room(space, parts.basis, parts.basis.size)
        terms, own = on_host((parts.basis.exponents, parts.coefficients))
    # An output's fitted terms come first, and are no more than all the outputs have together.
    width = min(own.shape[1], like._basis.size)
    terms, xp, places = (
        terms.reshape(*own.shape, -1)[:, :width],
        namespace(own),
        np.arange(width, dtype=np.int32),
    )
    counts = xp.where(own[:, :width] != 0, places[None], 0).max(axis=1) + 1

    if like._prior is None:

        def one(y: Data, rows: Data, terms: Data, count: Data) -> tuple[Estimate, Flag]:
            used, points = places < count, curves.x[0]
            independent = are_independent(design_matrix(template, terms, points), used, rows)
            return assess(space, template, terms, used, points, y, rows, None), independent

        estimates, independent = each_output(one, (curves.y, curves.rows, terms, counts), traced)
        suited = namespace(independent).all(independent)
    else:
        template, (root, ratios) = (
            dataclasses.replace(template, exponents=to_device(terms[0])),
            on_host(like._prior),
        )
        counts, suited = np.full(outputs, width, np.int32), True
        estimates = each_output(
            lambda y, rows, ratio: _shrunk(space, template, root, ratio, curves.x[0], y, rows),
            (curves.y, curves.rows, ratios),
            traced,
        )
    return Expansions(
        space,
        template,
        estimates,
        counts,
        like.report.degree,
        like.report.q,
        "sparse" if like._prior is None else "smooth",
        block=width if traced else None,
        prior=like._prior,
        suits_design=suited,
    )


def _shrunk(
    space: Space, basis: Basis, root: Data, ratio: Data, points: Data, y: Data, rows: Data
) -> Estimate:
    """`smoothing.smooth` with its `ratio` of the noise's variance to the prior's given: a ridge regression."""
    xp, terms = namespace(basis, root, ratio, points, y, rows), on_host(basis.exponents)
    order, count, n, like = scattered(y, rows), rows.sum(), len(y), to_device(0)
    points, y, rows = (xp.asarray(array)[order] for array in (points, y, rows))
    asked, weights = probes(space, points, count)
    psi = design_matrix(basis, terms, xp.concatenate([points, xp.asarray(asked, points.dtype)]))

    # The constant has no prior.
    eye = xp.eye(len(terms), dtype=psi.dtype)
    root = xp.concatenate([eye[:, :1], root], axis=1)
    q, r = qr(xp.concatenate([(psi[:, :n] * rows[None]).T @ root, xp.sqrt(ratio) * eye[1:]]))
    projection, inverse = (y * rows) @ q[:n], root @ xp.linalg.inv(r)
    residuals, penalties = y * rows - q[:n] @ projection, q[n:] @ projection
    free = xp.maximum(1 - (q[:n] ** 2).sum(axis=1), dependence(like))
    likeliest = (residuals @ residuals + penalties @ penalties) / (count - 1)
    floor = xp.maximum(likeliest, (residuals**2 / free).sum() / count) + rounding_error(like) * ratio
    coefficients, factor = inverse @ projection, xp.sqrt(floor) * inverse
    return Estimate(
        xp.asarray(terms),
        coefficients,
        factor,
        0 * coefficients,
        floor,
        xp.stack([floor] * 3),
        ((residuals / free) ** 2).sum() / count,
        floor + ((factor.T @ psi[:, n:]) ** 2).sum(axis=0) @ weights,
        (residuals**2).sum() / count,
    )
