"""The values that an output can take: its bounds, given or found in the runs, and whether it is counted."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._model.bounded import Censored, Warp
from jaxemu._model.predictive import Predictive
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace
from jaxemu._types import Bounds, Flag

_NEIGHBOURS = 5
_FAR = 1e6
"""Under a trace, a bound that was not found stands this many times the data's size away."""


@saved("auto.support")
class Support(eqx.Module):
    """Each field is `None` where it is known not to apply."""

    lower: Data | None = None
    upper: Data | None = None
    whole: Data | None = None
    """One for counts."""

    def restrict(self, law: Predictive) -> Predictive:
        """`law` with its mass beyond a bound moved onto it, and rounded for counts."""
        return Censored(law, self.lower, self.upper, self.whole) if jax.tree.leaves(self) else law  # pyright: ignore[reportArgumentType]


class Cells(NamedTuple):
    """What runs say of the continuous value behind them, on some scale: it lies between `lower` and `upper`."""

    value: Data
    lower: Data
    upper: Data
    kind: Data
    """0 for an exact value, 1 for an interval, 2 for all that lies below `upper`, 3 for all above `lower`."""
    log_slope: Data
    """Turns the log density of an exact value into that of the output."""

    @classmethod
    def of(cls, y: Data, support: Support, warp: Warp | None = None) -> "Cells":
        xp = namespace(y, support)
        whole = 0 * y if support.whole is None else support.whole + 0 * y
        kind = whole
        for code, end in ((2, support.lower), (3, support.upper)):
            kind = kind if end is None else xp.where(y == end, code, kind)
        edges = [y, xp.where(kind == 2, y, y - whole / 2), xp.where(kind == 3, y, y + whole / 2)]
        if warp is None:
            return cls(edges[0], edges[1], edges[2], kind, 0 * y)
        images = [warp.forward(edge) for edge in edges]
        return cls(images[0][0], images[1][0], images[2][0], kind, xp.where(kind == 0, images[0][1], 0))

    def standardised(self, centre: Data, unit: Data) -> "Cells":
        xp = namespace(self, centre, unit)
        edges = [(edge - centre) / unit for edge in self[:3]]
        return Cells(
            edges[0],
            edges[1],
            edges[2],
            self.kind,
            self.log_slope - xp.where(self.kind == 0, xp.log(unit), 0),
        )

    def rows(self, index: Data) -> "Cells":
        return Cells(*(namespace(self, index).asarray(part)[index] for part in self))


def read_bounds(bounds: object, names: tuple[str, ...]) -> list[Bounds]:
    """One pair for each output, from a pair for all, a pair each, or a dict by the outputs' names."""

    def pair(given: object) -> Bounds:
        if given is None:
            return None, None
        try:
            lower, upper = (None if end is None else float(float_type().type(end)) for end in given)  # pyright: ignore[reportGeneralTypeIssues]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"bounds must be (lower, upper), each a Python number or None, but holds {given!r}; for "
                "several outputs give one such pair, a list of pairs, or a dict of them by name"
            ) from error
        if not (-np.inf if lower is None else lower) < (np.inf if upper is None else upper):
            raise InputError(f"bounds must have its lower end below its upper, but is {given!r}")
        return lower, upper

    if isinstance(bounds, dict):
        if unknown := [name for name in bounds if name not in names]:
            raise InputError(f"bounds names {unknown[0]!r}, which is no output; y has {', '.join(names)}")
        return [pair(bounds.get(name)) for name in names]
    if isinstance(bounds, list | tuple | np.ndarray) and any(np.ndim(item) for item in bounds):
        if len(bounds) != len(names):
            raise InputError(f"bounds has {len(bounds)} pairs for {len(names)} output(s); give one each")
        return [pair(item) for item in bounds]
    return [pair(bounds)] * len(names)


def check_within(y: Data, bounds: Bounds, rows: np.ndarray, label: str) -> None:
    """Refuse a run that crosses the caller's bounds."""
    if isinstance(y, np.ndarray):
        lower, upper = (
            sign * np.inf if end is None else end for sign, end in zip((-1, 1), bounds, strict=True)
        )
        if (outside := (y < lower) | (y > upper)).any():
            raise InputError(
                f"{label} is {y[outside.argmax()]:g} in row {rows[outside.argmax()]}, outside bounds="
                f"({lower:g}, {upper:g}); correct that run, or widen the bounds"
            )


def _piles_up(y: Data, site: Data, whole: Flag) -> Flag:
    """Whether so many runs share the least value that a law which went on below it would have shown."""
    xp = namespace(y, site)
    order = xp.lexsort((site, y))
    y, site = y[order], xp.asarray(site)[order]
    rises = xp.diff(y, prepend=y[:1]) > 0
    rank = xp.cumsum(rises.astype(site.dtype))
    # Replicates of a deterministic simulator tie without any floor, so they count once.
    new = rises | (xp.diff(site, prepend=site[:1] - 1) != 0) | whole
    at_end, beside = ((new & which).sum().astype(y.dtype) for which in (rank == 0, rank == 1))
    near = (new & (rank > 0) & (rank <= _NEIGHBOURS)).sum().astype(y.dtype)
    usual = near / xp.clip(rank[-1], 1, _NEIGHBOURS).astype(y.dtype)
    # Counts that fell off as they do towards the end would put about this many beyond it.
    expected = at_end * xp.minimum(1, at_end / xp.maximum(beside, 1))
    return xp.where(whole, (expected >= 10) | (rank[-1] == 1) & (len(y) >= 20), at_end >= 3 * usual) & (
        rank[-1] > 0
    )


def crowds_zero(y: Data) -> Flag:
    """Whether runs that are never negative gather near zero, rather than thin out towards it."""
    xp = namespace(y)
    return (y.min() == 0) | (y.min() > 0) & (xp.quantile(y, 0.1) < 0.3 * xp.quantile(y, 0.6))


def find_support(y: Data, site: Data, bounds: Bounds, *, discrete: bool = True) -> Support:
    """The caller's bounds, and for an end left out, a value that runs pile up on or a zero that they crowd."""
    xp, seen = namespace(y, site), jax.lax.stop_gradient(y) if is_traced(y) else y
    size, varies = xp.abs(seen).max(), seen.max() > seen.min()
    whole = (
        (seen == xp.round(seen)).all() & (size < 0.01 / float(np.finfo(float_type()).eps)) & varies & discrete
    )
    ends = []
    for sign, given in zip((1, -1), bounds, strict=True):
        if given is not None:
            rounded = sign * float(np.ceil(sign * given))
            found, value = np.isfinite(given), xp.where(whole, rounded, given).astype(y.dtype)
        else:
            found, value = _piles_up(sign * seen, site, whole) & discrete, sign * (sign * y).min()
            if sign == 1:
                value = xp.where(found, value, 0)
                found |= varies & (crowds_zero(seen) | whole & (seen.min() >= 0))
        if is_traced(found):
            ends.append(xp.where(found, value, -sign * _FAR * (size + 1e-30)))
        else:
            ends.append(value if found else None)
    return Support(ends[0], ends[1], whole.astype(y.dtype) if is_traced(whole) or whole else None)


def warp_for(y: np.ndarray, support: Support, reach: float) -> Warp:
    """The logarithm or logit of the distance from the bounds, or from zero if there are none.

    It turns linear at `reach` times the runs' greatest distance. An end that runs lie on is moved outwards.
    """
    ends = []
    for sign, end in ((1, support.lower), (-1, support.upper)):
        if end is not None and (y == end).any():
            gaps = sign * (y[y != end] - end)
            end = end - sign * (1.0 if support.whole is not None else np.quantile(gaps, 0.2))
        ends.append(None if end is None else np.asarray(end, np.float64))
    lower, upper = ends
    if lower is not None and upper is not None:
        return Warp(lower, upper, upper - lower)
    if upper is not None:
        return Warp(None, upper, reach * (upper - y.min()))
    lower = np.zeros(()) if lower is None else lower
    return Warp(lower, None, reach * (y.max() - lower))  # pyright: ignore[reportArgumentType]
