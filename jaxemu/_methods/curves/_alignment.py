"""Curves whose fronts or pulses move, as paths: a time and a value at each step of a common parameter.

A linear basis smears a feature that moves. Along a path the feature stands still and only its time changes, so a few
modes of the paths hold it. A path's code is its times followed by its values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._basis import filled

_MOST_STEPS = 4096
_IDLE_SHARE = 0.03
"""The share of a path's length that the passing of time has, so that it also moves where the curve is flat."""


class Coded(NamedTuple):
    """Runs as vectors that vary smoothly with the inputs."""

    name: str | None
    codes: np.ndarray
    """`(n, size)`."""
    weights: np.ndarray
    """`(size,)`, under which codes are about as far apart as their curves."""
    seen: np.ndarray
    """Which of the codes' entries were observed."""


def decode(code: jax.Array, times: jax.Array) -> jax.Array:
    """One path's values at `times`. If a drawn path turns back, bisection finds one of its crossings."""
    own, values = jnp.split(code, 2)
    return jnp.interp(times, own, values)


def _heights(own: np.ndarray, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """A curve's values at its path's `own` times, such that straight steps between them give the curve back."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    # A spline rings beside a jump, so its slopes are limited wherever the curvature changes sign (Hyman's filter).
    secants = np.pad(np.diff(curve) / np.diff(times), 2, mode="edge")
    bends, slopes = np.diff(secants), CubicSpline(times, curve)(times, 1)
    convex = (bends[:-2] * bends[1:-1] > 0) & (bends[1:-1] * bends[2:] > 0)
    steepest = np.where(convex, np.inf, 3 * np.minimum(np.abs(secants[1:-2]), np.abs(secants[2:-1])))
    heights = CubicHermiteSpline(times, curve, slopes.clip(-steepest, steepest))(own.clip(0, 1))
    return heights + np.interp(own, times, curve - np.interp(times, own, heights))


def _rises(values: np.ndarray) -> np.ndarray:
    """`(n, nodes - 1)` changes that stand out from the noise, after the least smoothing that shows them."""
    from scipy.ndimage import gaussian_filter1d

    noise = np.median(np.abs(np.diff(values, 2, axis=1))) / (0.6745 * np.sqrt(6))
    rises, level, width = values, 0.0, 1.0
    for _ in range(6):
        rises = np.abs(np.diff(gaussian_filter1d(values, width, axis=1, mode="nearest"), axis=1))
        level = noise / np.sqrt(4 * np.sqrt(np.pi) * width**3)
        if np.median(rises.max(axis=1)) > 20 * level:
            break
        width *= 1.6
    # A smooth threshold keeps a path a smooth function of its curve.
    return rises**3 / (rises**2 + (6 * level) ** 2 + 1e-300) + 1e-12 * rises.max() + 1e-300


def _affine(rises: np.ndarray, times: np.ndarray, steps: int) -> np.ndarray:
    """Times that shift and stretch each curve, so that all have their change centred alike and equally wide."""
    middles, density = (times[1:] + times[:-1]) / 2, rises**2 / np.diff(times)
    density /= density.sum(axis=1, keepdims=True)
    centre = (density @ middles)[:, None]
    width = np.sqrt(
        (density * (middles - centre) ** 2).sum(axis=1, keepdims=True) + np.diff(times).min() ** 2 / 12
    )
    return centre + width * np.quantile((times - centre) / width, np.linspace(0, 1, steps))


def _by_arc_length(rises: np.ndarray, times: np.ndarray, steps: int) -> np.ndarray:
    """The times at which each curve has made the same share of its whole change. This follows several features."""
    lengths = (1 - _IDLE_SHARE) * rises / rises.sum(axis=1, keepdims=True) + _IDLE_SHARE * np.diff(times)
    lengths = np.pad(lengths.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.stack([np.interp(np.linspace(0, 1, steps), own, times) for own in lengths])


def alignments(values: np.ndarray, times: np.ndarray) -> list[Coded]:
    """The ways to turn `(n, nodes)` curves without gaps, at `times` from 0 to 1, into paths."""
    rises, steps = _rises(values), min(4 * len(times), max(len(times), _MOST_STEPS))
    found = []
    for name, align in (("shift and stretch", _affine), ("arc length", _by_arc_length)):
        own = align(rises, times, steps)
        seen = (own > -1e-9) & (own < 1 + 1e-9)
        heights = np.where(
            seen, [_heights(row, times, curve) for row, curve in zip(own, values, strict=True)], np.nan
        )
        spans = np.gradient(own, axis=1).clip(1e-12) * seen
        heights = filled(heights, spans.mean(axis=0), np.linspace(0, 1, steps))
        slopes = np.gradient(heights, axis=1) ** 2 / spans.clip(1e-12) * seen
        weights = np.r_[slopes.mean(axis=0), spans.mean(axis=0)]
        found.append(Coded(name, np.hstack([own, heights]), weights, np.hstack([np.ones_like(seen), seen])))
    return found
