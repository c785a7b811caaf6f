"""Hermite chaos of one-dimensional laws (Ma and Zabaras, section 3.2)."""

import math

from . import monotone
from .backend import Backend, Values

DEGREE = 10


def _polynomials(points: Values) -> list[Values]:
    """The orthonormal Hermite polynomials of degrees 1 to `DEGREE`."""
    terms = [1, points]
    for k in range(1, DEGREE):
        terms.append((points * terms[k] - math.sqrt(k) * terms[k - 1]) / math.sqrt(k + 1))
    return terms[1:]


def project(on: Backend, table: monotone.Table) -> Values:
    """The `(r, DEGREE)` coefficients of Eq. 31 for laws of zero mean, scaled to unit variance."""
    xp = on.xp
    # The trapezoidal rule: a kernel density's quantile function is too rough for a few Gauss points.
    nodes = xp.linspace(-9, 9, 1024, dtype=table[0].dtype)
    values = monotone.to_values(on, table, xp.broadcast_to(nodes, (len(table[0]), len(nodes))))
    weighted = xp.stack(_polynomials(nodes), axis=1) * xp.exp(monotone.log_normal(nodes))[:, None]
    coefficients = values @ weighted
    return coefficients / xp.linalg.norm(coefficients, axis=1, keepdims=True)


def evaluate(coefficients: Values, noise: Values) -> Values:
    """Eq. 28, for `(num, r)` noise."""
    return sum(coefficients[None, :, k] * term for k, term in enumerate(_polynomials(noise)))
