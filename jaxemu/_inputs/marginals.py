"""The laws of a simulator's inputs, read from TFP or `scipy.stats` distributions or from a box."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._staging.tracing import is_traced

from .checks import Names, column_label
from .columns import find_column
from .tfp import promoting


@dataclasses.dataclass(frozen=True)
class InputLaw:
    """`origin + scale * U`, where U follows the standard form of `family` with these `shapes`.

    The standard uniform, beta and `"bounded"` laws lie on [-1, 1]. A law of no named family is `"bounded"` or
    `"unbounded"`. Parameters are floats, or traced where a TFP distribution was built under a trace.
    """

    family: str
    origin: Any
    scale: Any
    shapes: tuple[Any, ...] = ()
    support: tuple[float, float] = (-np.inf, np.inf)
    """Of U."""
    at_scores: Callable[[np.ndarray], np.ndarray] | None = None
    """The quantiles of U at normal scores, which keep both tails' precision."""
    reach: float = 7.0
    """The largest normal score that `at_scores` resolves."""

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Normal scores, the quantiles of U there, and slopes that keep a cubic through them increasing."""
        from scipy.interpolate import CubicSpline

        assert self.at_scores is not None
        scores = np.linspace(-self.reach, self.reach, 1025)
        values = np.maximum.accumulate(self.at_scores(scores))
        secants = np.diff(values) / np.diff(scores)
        steepest = 3 * np.minimum(np.r_[secants, secants[-1]], np.r_[secants[0], secants])
        return scores, values, np.clip(CubicSpline(scores, values)(scores, 1), 0, steepest)


def as_inputs(inputs: Any, dimension: int | None = None, names: Names = None) -> list[InputLaw]:
    """One law a column, from a sequence of distributions, a mapping from column names, or a `Box`."""
    if hasattr(inputs, "lower") and hasattr(inputs, "upper") and not isinstance(inputs, str):
        bounds = (inputs.lower, inputs.upper)
        lower, upper = bounds if is_traced(bounds) else np.asarray(jax.device_get(bounds), float)
        laws = [_named("uniform", a, b - a) for a, b in zip(lower, upper, strict=True)]
    else:
        if isinstance(inputs, Mapping):
            given = list(inputs.values())
            inputs = [given[find_column(tuple(inputs), name, "inputs")] for name in names] if names else given
        elif not isinstance(inputs, list | tuple):
            inputs = [inputs]
        laws = [_read(law, f"inputs[{i}]") for i, law in enumerate(inputs)]
    if not laws or dimension not in (None, len(laws)):
        raise InputError(
            f"inputs has {len(laws)} law(s) for {dimension or 'the'} column(s); give one a column"
        )
    return laws


def check_support(
    points: np.ndarray, laws: list[InputLaw], names: Names, place: Callable[[int], str]
) -> None:
    """Refuse `(n, d)` data that their laws cannot have produced. `place` puts a row's index in words."""
    for column, law in enumerate(laws):
        if is_traced(law.origin, law.scale):
            continue
        lower, upper = (law.origin + law.scale * end for end in law.support)
        # Bounds and data are often rounded to float32 apart from each other.
        slack = 2e-7 * max((abs(end) for end in (lower, upper) if np.isfinite(end)), default=0)
        values = points[:, column]
        outside = (values < lower - slack) | (values > upper + slack)
        if law.family == "lognormal":
            outside |= values <= lower
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"x has {values[row]:.6g} in {place(row)}, {column_label(names, column)}, outside its input "
                f"law's range from {lower:.6g} to {upper:.6g}; correct the data or inputs"
            )


def _named(family: str, start: Any, width: Any, *shapes: Any) -> InputLaw:
    """A named family with the location and scale that `scipy.stats` gives it."""
    if family in ("uniform", "beta"):
        quantiles = functools.partial(_scipy_quantiles, "beta", shapes, -1.0, 2.0) if shapes else None
        return InputLaw(family, start + width / 2, width / 2, shapes, (-1.0, 1.0), quantiles)
    quantiles = functools.partial(_scipy_quantiles, "gamma", shapes, 0.0, 1.0) if family == "gamma" else None
    return InputLaw(family, start, width, shapes, (-np.inf if family == "normal" else 0.0, np.inf), quantiles)


def _scipy_quantiles(name: str, shapes: tuple, loc: float, scale: float, scores: np.ndarray) -> np.ndarray:
    from scipy import stats

    if is_traced(shapes):
        raise InputError(f"the shape of a {name} input law cannot be traced here; build it outside jit")
    return _quantiles(getattr(stats, name)(*shapes, loc=loc, scale=scale), scores)


def _quantiles(frozen: Any, scores: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    tail = ndtr(-np.abs(scores))
    return np.where(scores < 0, frozen.ppf(tail), frozen.isf(tail))


def _read(law: Any, name: str) -> InputLaw:
    if hasattr(law, "dist") and hasattr(law.dist, "pdf"):
        result = _from_scipy(law, name)
    elif hasattr(law, "batch_shape") and hasattr(law, "experimental_default_event_space_bijector"):
        result = _from_tfp(law, name)
    else:
        raise InputError(
            f"{name} must be a continuous TFP or frozen scipy.stats distribution, such as "
            f"scipy.stats.uniform(0, 1), not {law!r}"
        )
    positive = (result.scale, *result.shapes)
    if not is_traced(result.origin, positive) and not (np.isfinite(result.origin) and min(positive) > 0):
        raise InputError(
            f"{name} has invalid parameters: its bounds are reversed, or a scale is not positive"
        )
    return result


def _from_scipy(law: Any, name: str) -> InputLaw:
    keys = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(keys, law.args, strict=False)), **law.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise InputError(f"{name} has array parameters; give one scalar distribution a column")
    *shapes, loc, scale = (float(given[key]) for key in keys)
    match law.dist.name:
        case "uniform" | "gamma" | "beta":
            return _named(law.dist.name, loc, scale, *shapes)
        case "norm":
            return _named("normal", loc, scale)
        case "lognorm":
            return _named("lognormal", loc, scale, *shapes)
        case "expon":
            return _named("gamma", loc, scale, 1.0)
    return _general(functools.partial(_quantiles, law), *law.support(), reach=7.0)


def _from_tfp(law: Any, name: str) -> InputLaw:
    if tuple(law.batch_shape) or tuple(law.event_shape):
        raise InputError(f"{name} is not scalar; give one scalar distribution a column")

    def read(attribute: str) -> Any:
        value = getattr(law, attribute)
        return value if value is None or is_traced(value) else float(value)

    match type(law).__name__:
        case "Uniform":
            return _named("uniform", read("low"), read("high") - read("low"))
        case "Normal":
            return _named("normal", read("loc"), read("scale"))
        case "LogNormal":
            return _named("lognormal", 0.0, np.e ** read("loc"), read("scale"))
        case "Beta":
            return _named("beta", 0.0, 1.0, read("concentration1"), read("concentration0"))
        case "Gamma" | "Exponential":
            rate = np.e ** read("log_rate") if law.rate is None else read("rate")
            return _named("gamma", 0.0, 1 / rate, read("concentration"))
    if is_traced(law):
        raise InputError(f"{name} has traced parameters; build this distribution outside jit, vmap and grad")
    return _general_tfp(law, name)


def _general_tfp(law: Any, name: str) -> InputLaw:
    from scipy.special import ndtr

    def call(function: Callable[[Any], Any], values: Any) -> np.ndarray:
        with jax.ensure_compile_time_eval(), promoting():
            return np.asarray(function(np.asarray(values, law.dtype)), float)

    onto_support = law.experimental_default_event_space_bijector()
    if onto_support is None:
        raise InputError(f"{name} must be a continuous distribution, not {type(law).__name__}")

    def quantiles(scores: np.ndarray) -> np.ndarray:
        try:
            return call(law.quantile, ndtr(scores))
        except NotImplementedError:
            lower, upper = np.full_like(scores, -40.0), np.full_like(scores, 40.0)
            for _ in range(56):
                middle = (lower + upper) / 2
                below = call(cdf, np.sinh(middle)) < ndtr(scores)
                lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
            return call(onto_support.forward, np.sinh(upper))

    cdf = jax.jit(lambda free: law.cdf(onto_support.forward(free)))
    ends = np.sort(call(onto_support.forward, [-np.inf, np.inf]))
    return _general(quantiles, *ends, reach=6.0 if np.dtype(law.dtype) == np.float64 else 4.0)


def _general(
    quantiles: Callable[[np.ndarray], np.ndarray], lower: Any, upper: Any, *, reach: float
) -> InputLaw:
    bounded = np.isfinite(lower) and np.isfinite(upper)
    left, right = (lower, upper) if bounded else quantiles(np.array([-1.0, 1.0]))
    scale = float(right - left) / 2
    # A half line keeps its end as the origin, where quantiles crowd and need their relative precision.
    ends = [float(end) for end in (lower, upper) if np.isfinite(end)]
    origin = ends[0] if len(ends) == 1 else float(left + right) / 2
    with np.errstate(all="ignore"):
        support = (float(np.divide(lower - origin, scale)), float(np.divide(upper - origin, scale)))
    family = "bounded" if bounded else "unbounded"
    return InputLaw(family, origin, scale, (), support, lambda z: (quantiles(z) - origin) / scale, reach)
