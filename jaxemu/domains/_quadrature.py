"""Gauss rules on the unit cube, and points that fill it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import check_limit
from jaxemu._inputs.quasi import normal_points

MAX_QUADRATURE_POINTS = 2**25

Rule = tuple[np.ndarray, np.ndarray]
"""Nodes and their weights."""


@functools.lru_cache(maxsize=256)
def span_rule(breaks: tuple[float, ...], order: int) -> Rule:
    """Gauss-Legendre nodes and weights, `order` between each two `breaks`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    starts, widths = np.array(breaks[:-1])[:, None], np.diff(breaks)[:, None]
    return (starts + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


def line_rule(breaks: tuple[float, ...], count: float, least: int) -> Rule:
    """About `count` Gauss nodes, and at `least` so many between each two `breaks`."""
    order = max(int(count / (len(breaks) - 1) + 1e-6), least)
    parts = -(-order // 96)
    ends = np.interp(np.arange((len(breaks) - 1) * parts + 1) / parts, np.arange(len(breaks)), breaks)
    return span_rule(tuple(ends.tolist()), order // parts)


def tensor_rule(rules: Sequence[Rule]) -> Rule:
    """The product of rules on the line: nodes `(n, m)` and weights `(n,)`, the last direction fastest."""
    size = math.prod(len(nodes) for nodes, _ in rules)
    check_limit(size, MAX_QUADRATURE_POINTS, "the number of quadrature points", "use fewer knots")
    nodes = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1)
    weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules))
    return nodes.reshape(size, len(rules)), weights.ravel()


def sobol_points(count: int, dimension: int) -> np.ndarray:
    """`(count, dimension)` evenly spread points."""
    from scipy.special import ndtr

    return ndtr(normal_points(count, dimension))


def unit_probes(dimension: int, budget: int) -> np.ndarray:
    """Points that fill the unit cube and reach its corners, or two of them in many dimensions."""
    count = int(budget ** (1 / dimension))
    if count >= 3:
        return tensor_rule([(np.linspace(0, 1, count), np.ones(count))] * dimension)[0]
    return np.concatenate([np.zeros((1, dimension)), np.ones((1, dimension)), sobol_points(1024, dimension)])
