"""From the ways in which users describe one input to its `InputLaw`: SciPy's laws, bounds and lists."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._staging.tracing import Data, is_traced, namespace
from jaxemu._types import Distribution

from .checks import as_array
from .marginals import KNOTS, InputLaw, Scalar

Quantiles = Callable[[np.ndarray], np.ndarray]

MAX_ATOMS = 2**20
# A discrete law without end is cut where less probability than this is left.
TAIL = 1e-13


def is_distribution(value: object) -> bool:
    """Whether `value` is a law of TFP or SciPy. A frame's column called `cdf` does not make it one."""
    return callable(getattr(value, "cdf", None))


def read_law(law: object, name: str) -> InputLaw:
    """One input's law. `name` is how a message calls it."""
    if isinstance(law, InputLaw):
        return law
    if isinstance(law, Mapping):
        return _listed(list(law), as_array(list(law.values()), f"the chances of {name}"), name)
    if isinstance(law, list | tuple | range) or getattr(law, "ndim", None) == 1:
        items = list(law)  # pyright: ignore[reportArgumentType]
        if len(items) != 2 or isinstance(law, range) or not all(map(_is_number, items)):
            return _listed(items, np.full(len(items), 1 / max(len(items), 1)), name)
        lower, upper = (as_array(item, f"the bounds of {name}") for item in items)
        result = named("uniform", lower, upper - lower)
    elif hasattr(law, "batch_shape") and hasattr(law, "experimental_default_event_space_bijector"):
        from .reading_tfp import from_tfp

        result = from_tfp(law, name)
    elif is_distribution(law) and (hasattr(law, "dist") or hasattr(law, "icdf") or hasattr(law, "ppf")):
        result = _from_scipy(law, name)
    else:
        raise InputError(
            f"{name} must be a TFP or frozen scipy.stats distribution such as scipy.stats.norm(0, 1), two "
            f"bounds, or a list of categories, not {law!r}"
        )
    positive = (result.scale, *result.shapes)
    if not is_traced(result.origin, positive) and not (np.isfinite(result.origin) and min(positive) > 0):
        raise _invalid(name)
    return result


def _invalid(name: str) -> InputError:
    return InputError(f"{name} has invalid parameters: its bounds are reversed, or a scale is not positive")


def _is_number(value: object) -> bool:
    if hasattr(value, "dtype"):
        return np.dtype(value.dtype).kind in "fiu" and np.ndim(value) == 0  # pyright: ignore
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _listed(items: Sequence[object], chances: Data, name: str) -> InputLaw:
    """Categories, or the values of a discrete input if all are numbers."""
    if not items or not all(_is_number(item) or isinstance(item, str | bool | np.bool_) for item in items):
        raise InputError(f"{name} must list categories or numbers, at least one, but is {items!r}")
    labels = tuple(map(str, items))
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name} lists {twice!r} twice; list each once, and give chances in a dict")
    if chances.shape != (len(items),):
        raise InputError(f"{name} must give one number, its chance, to each of {labels}")
    if not is_traced(chances) and (chances.min() < 0 or abs(chances.sum() - 1) > 1e-6):
        raise InputError(
            f"the chances of {name} must be at least 0 and sum to 1, but are {chances.tolist()}, with a sum of "
            f"{chances.sum():.7g}; correct them or divide by their sum"
        )
    if all(map(_is_number, items)):
        return discrete(np.asarray(as_array(items, name)), chances)
    table = namespace(chances).stack([np.arange(len(items), dtype=float), chances / chances.sum()])
    return InputLaw("categorical", 0.0, 1.0, table=table, levels=labels)


def discrete(values: np.ndarray, chances: Data) -> InputLaw:
    """A law on these values. Its origin and scale are its mean and standard deviation."""
    xp, order = namespace(chances), np.argsort(values)
    order = order if is_traced(chances) else order[chances[order] > 0]
    values, chances = values[order], chances[order] / chances.sum()
    mean = (values * chances).sum()
    sd = xp.sqrt(((values - mean) ** 2 * chances).sum()) if len(values) > 1 else 1.0
    return InputLaw("discrete", mean, sd, anchor=0.0, table=xp.stack([values, chances]))


def lattice(centre: float, mass: Quantiles, below: Quantiles, above: Quantiles, name: str) -> InputLaw:
    """A law on `centre` plus the integers, from its mass at a value and its probability on either side."""
    steps = np.r_[0, np.unique(np.ceil(1.25 ** np.arange(64)))]
    # The last step stands in for an end that is farther still, and is past the limit.
    first, last = (
        steps[np.r_[tail(centre + sign * steps[:-1]) < TAIL, True].argmax()]
        for tail, sign in ((below, -1), (above, 1))
    )
    check_limit(int(first + last), MAX_ATOMS, f"the number of values of {name}", "use a continuous law")
    values = centre + np.arange(-first, last + 1)
    return discrete(values, np.nan_to_num(mass(values)))


def named(family: str, start: Scalar, width: Scalar, *shapes: Scalar, table: Data | None = None) -> InputLaw:
    """A named family with the location and scale that `scipy.stats` gives it."""
    bounded = family in ("uniform", "beta")
    if family in ("beta", "gamma") and table is None and min(shapes) > 0:
        from scipy import stats

        standard = getattr(stats, family)(*shapes, scale=2.0 if bounded else 1.0)
        table = tabulate(functools.partial(_quantiles, standard.ppf, standard.isf), 7.0)
    if bounded:
        return InputLaw(family, start + width / 2, width / 2, shapes, (-1.0, 1.0), anchor=start, table=table)
    return InputLaw(
        family, start, width, shapes, (-np.inf if family == "normal" else 0.0, np.inf), table=table
    )


def general(quantiles: Quantiles, lower: float, upper: float, *, reach: float = 7.0) -> InputLaw:
    """A continuous law on this range, from its quantiles at normal scores."""
    ends = [float(end) for end in (lower, upper) if np.isfinite(end)]
    left, right = ends if len(ends) == 2 else quantiles(np.array([-1.0, 1.0]))
    scale = float(right - left) / 2
    origin = ends[0] if len(ends) == 1 else float(left + right) / 2
    anchor = min(ends, key=abs, default=origin)
    if not 0 < scale < np.inf:
        return InputLaw("unbounded", origin, np.nan_to_num(scale))
    support = (-1.0, 1.0) if len(ends) == 2 else (float(lower - origin), float(upper - origin))
    # Some laws compute their far tails as one minus a probability, or overflow there.
    with np.errstate(all="ignore"):
        while reach > 3 and not np.isfinite(quantiles(np.array([-reach, reach]))).all():
            reach -= 1
        table = tabulate(lambda scores: (quantiles(scores) - anchor) / scale, reach)
    family = "bounded" if len(ends) == 2 else "unbounded"
    return InputLaw(family, origin, scale, (), support, anchor=anchor, table=table, reach=reach)


def tabulate(quantiles: Quantiles, reach: float) -> np.ndarray:
    """The quantiles at even normal scores, and slopes that keep a cubic through them increasing."""
    from scipy.interpolate import CubicSpline

    scores = np.linspace(-reach, reach, KNOTS)
    values = np.maximum.accumulate(quantiles(scores))
    secants = np.diff(values) / np.diff(scores)
    steepest = 3 * np.minimum(np.r_[secants, secants[-1]], np.r_[secants[0], secants])
    return np.stack([values, np.clip(CubicSpline(scores, values)(scores, 1), 0, steepest)])


def _quantiles(lower: Quantiles, upper: Quantiles, scores: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    tail, low, values = ndtr(-np.abs(scores)), scores < 0, np.empty_like(scores)
    values[low], values[~low] = lower(tail[low]), upper(tail[~low])
    return values


def _from_scipy(law: Distribution, name: str) -> InputLaw:
    if isinstance(law, type) or (hasattr(law, "numargs") and law.numargs):
        raise InputError(f"{name} is a family of laws; call it with its parameters, as in stats.gamma(2.0)")
    lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise InputError(f"{name} has array parameters; give one scalar distribution a column")
    if not lower <= upper:
        raise _invalid(name)
    if hasattr(law, "icdf"):
        return _from_new_scipy(law, lower, upper, name)
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return discrete(np.asarray(family.xk, float) + lower - family.xk.min(), np.asarray(family.pk, float))
    if hasattr(family, "pmf"):
        return lattice(float(law.median()), law.pmf, law.cdf, law.sf, name)
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(keys, getattr(law, "args", ()), strict=False))}
    values = [(given | getattr(law, "kwds", {}))[key] for key in keys]
    if any(map(np.ndim, values)):
        raise InputError(f"{name} has array parameters; give one scalar distribution a column")
    *shapes, loc, scale = map(float, values)
    match family.name:
        case "uniform" | "gamma" | "beta":
            return named(family.name, loc, scale, *shapes)
        case "norm":
            return named("normal", loc, scale)
        case "lognorm":
            return named("lognormal", loc, scale, *shapes)
        case "expon":
            return named("gamma", loc, scale, 1.0)
    return general(functools.partial(_quantiles, law.ppf, law.isf), lower, upper)


def _from_new_scipy(law: Distribution, lower: float, upper: float, name: str) -> InputLaw:
    """The classes that SciPy has had since 1.15, such as `stats.Normal`, and what is built from them."""
    classes = [cls.__name__ for cls in type(law).__mro__]
    if "DiscreteDistribution" in classes:
        return lattice(float(law.median()), law.pmf, law.cdf, law.ccdf, name)
    if "Normal" in classes:
        return named("normal", float(law.mean()), float(law.standard_deviation()))
    if "Uniform" in classes:
        return named("uniform", float(lower), float(upper - lower))
    return general(functools.partial(_quantiles, law.icdf, law.iccdf), lower, upper)
