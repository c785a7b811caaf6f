"""The expansions of new trajectories in the basis that an earlier fit chose."""

import dataclasses

import numpy as np

from jaxemu._errors import InputError
from jaxemu._methods.polynomial.basis import Basis, Space, design_matrix
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.reuse import with_room
from jaxemu._staging.tracing import Data, namespace, on_host, to_device
from jaxemu._types import Flag

from ._coefficients import fit_coefficients, padded_terms
from ._expansion import Expansion, on_terms, pooled, transformed
from ._model import SpectralField


def expand_like(space: Space, curves: Curves, like: SpectralField) -> Expansion:
    """Every trajectory in the basis of `like`, sparse or smooth."""
    report, plain = like.report, dataclasses.replace(like._basis, mixing=None)
    if like._unresolved is None:
        padded = with_room(space, plain, padded_terms(plain.size))
        return on_terms(space, curves, plain, padded, report.selection, report.degree, report.q)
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
        suits_design=_are_resolved(plain, functions, curves),
    )


def _are_resolved(basis: Basis, functions: Data, curves: Curves) -> Flag:
    """Whether the points fix these functions nearly as well as did the design on which they were orthonormal."""
    if len(curves.x) == 1:
        points, seen = curves.x[0], curves.rows.max(axis=0)
    else:
        owners, places, seen = pooled(curves)
        points = namespace(curves).asarray(curves.x)[owners, places]
    values = functions @ design_matrix(basis, on_host(basis.exponents), points)
    xp, seen = namespace(values, seen), seen.astype(values.dtype)
    gram = (values * seen[None]) @ values.T / seen.sum()
    variances = xp.diag(xp.linalg.inv(gram + 1e-4 * np.eye(len(gram), dtype=gram.dtype)))
    return variances.mean() < 10
