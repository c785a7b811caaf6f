"""The expansions of new trajectories in the basis that an earlier fit chose."""

import dataclasses

import numpy as np

from jaxemu._errors import InputError
from jaxemu._methods.polynomial.basis import Basis, Space, design_matrix
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.reuse import are_independent, with_room
from jaxemu._staging.tracing import Data, namespace, on_host, to_device
from jaxemu._types import Flag

from ._coefficients import fit_coefficients, padded_terms
from ._expansion import Expansion, on_terms, pooled, transformed
from ._model import SpectralField


def expand_like(space: Space, curves: Curves, like: SpectralField) -> Expansion:
    """Every trajectory in the basis of `like`, sparse or smooth."""
    report, plain = like.report, dataclasses.replace(like._basis, mixing=None)
    psi, seen = _design(plain, curves)
    if like._unresolved is None:
        padded = with_room(space, plain, padded_terms(plain.size))
        fit = on_terms(space, curves, plain, padded, report.selection, report.degree, report.q)
        return fit._replace(suits_design=are_independent(psi, np.ones(plain.size, bool), seen))
    if like._smooth is None:
        raise InputError("like does not record its smooth basis; fit it again")
    functions, scale, (between, left_out) = on_host(like._smooth)
    size, xp = len(functions), namespace(functions)
    mixing = xp.pad(functions, ((0, padded_terms(size) - size), (0, 0)))
    found = fit_coefficients(dataclasses.replace(plain, mixing=to_device(mixing)), size, curves)
    return Expansion(
        space,
        plain,
        transformed(found, mixing.T),
        found.errors.sum() / curves.rows.sum(),
        report.degree,
        report.q,
        between,
        left_out,
        unresolved=on_host(like._basis).of_products(on_host(like._unresolved)) / scale,
        functions=functions,
        suits_design=_are_resolved(functions @ psi, seen),
    )


def _design(basis: Basis, curves: Curves) -> tuple[Data, Data]:
    """The basis at points that stand for those of all the curves, and which of them are observed."""
    if len(curves.x) == 1:
        points, seen = curves.x[0], curves.rows.max(axis=0)
    else:
        owners, places, seen = pooled(curves)
        points = namespace(curves).asarray(curves.x)[owners, places]
    return design_matrix(basis, on_host(basis.exponents), points), seen


def _are_resolved(values: Data, seen: Data) -> Flag:
    """Whether the points fix these functions nearly as well as did the design on which they were orthonormal."""
    xp, seen = namespace(values, seen), seen.astype(values.dtype)
    gram = (values * seen[None]) @ values.T / seen.sum()
    variances = xp.diag(xp.linalg.inv(gram + 1e-4 * np.eye(len(gram), dtype=gram.dtype)))
    return variances.mean() < 10
