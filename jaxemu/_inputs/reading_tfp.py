"""From a distribution of TensorFlow Probability to an `InputLaw`. Its parameters may be traced."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.scipy.special import ndtr

from jaxemu._errors import InputError
from jaxemu._staging.tracing import float_type, is_traced
from jaxemu._types import Distribution

from .marginals import KNOTS, InputLaw, Scalar
from .reading import Quantiles, discrete, general, lattice, named
from .tfp import promoting


def from_tfp(law: Distribution, name: str) -> InputLaw:
    if tuple(law.batch_shape) or tuple(law.event_shape):
        raise InputError(f"{name} is not scalar; give one scalar distribution a column")

    def read(attribute: str) -> Scalar:
        value = getattr(law, attribute)
        return jnp.asarray(value, float_type()) if is_traced(value) else float(value)

    match type(law).__name__:
        case "Uniform":
            return named("uniform", read("low"), read("high") - read("low"))
        case "Normal":
            return named("normal", read("loc"), read("scale"))
        case "LogNormal":
            return named("lognormal", 0.0, np.e ** read("loc"), read("scale"))
        case "Beta":
            shapes = read("concentration1"), read("concentration0")
            table = 2 * _traced_table(law) if is_traced(shapes) else None
            return named("beta", 0.0, 1.0, *shapes, table=table)
        case "Gamma" | "Exponential":
            rate, shape = (
                np.e ** read("log_rate") if law.rate is None else read("rate"),
                read("concentration"),
            )
            table = _traced_table(law) * rate if is_traced(shape) else None
            return named("gamma", 0.0, 1 / rate, shape, table=table)
    with promoting():
        continuous = law.experimental_default_event_space_bijector() is not None
    if is_traced(law):
        if not continuous:
            raise InputError(f"{name} is discrete and has traced parameters; build it outside jit and grad")
        return InputLaw("unbounded", 0.0, 1.0, table=_traced_table(law))
    with eval_context(), promoting(), jax.enable_x64(True):
        law = _in_float64(law)
        return _continuous(law) if continuous else _discrete(law, name)


def _in_float64(law: Distribution) -> Distribution:
    """The same law with float64 parameters, whose tails do not round away. Failing that, the law as it is."""

    def widen(leaf: object) -> object:
        return jnp.asarray(leaf, np.float64) if np.asarray(leaf).dtype.kind == "f" else leaf

    with contextlib.suppress(TypeError, ValueError):
        wide = jax.tree.map(widen, law)
        return wide.copy(**{k: np.float64(v) for k, v in wide.parameters.items() if type(v) in (int, float)})
    return law


def _on_host(function: Callable[[jax.Array], jax.Array], dtype: np.dtype) -> Quantiles:
    """`function` for NumPy arrays. They are padded, so that the short ones share one compilation."""
    compiled = jax.jit(lambda values: function(values))

    def call(values: np.ndarray) -> np.ndarray:
        padded = np.pad(np.asarray(values, dtype), (0, max(KNOTS - len(values), 0)), "edge")
        return np.asarray(compiled(padded), float)[: len(values)]

    return call


def _continuous(law: Distribution) -> InputLaw:
    def at_scores(scores: jax.Array) -> jax.Array:
        try:
            return law.quantile(ndtr(scores))
        except NotImplementedError:
            return _bisect(law, scores)

    quantiles = _on_host(at_scores, law.dtype)
    onto_support = _on_host(law.experimental_default_event_space_bijector().forward, law.dtype)
    lower, upper = np.sort(onto_support(np.array([-np.inf, np.inf])))
    return general(quantiles, lower, upper, reach=7.0 if np.dtype(law.dtype) == np.float64 else 4.0)


def _discrete(law: Distribution, name: str) -> InputLaw:
    if type(law).__name__ in ("Bernoulli", "Categorical", "FiniteDiscrete"):
        chances = np.asarray(law.probs_parameter(), float)
        chances = chances if chances.ndim else np.array([1 - chances, chances])
        return discrete(np.asarray(getattr(law, "outcomes", range(len(chances))), float), chances)
    mass, below, above = (_on_host(f, law.dtype) for f in (law.prob, law.cdf, law.survival_function))
    try:
        result = lattice(float(np.round(law.mean())), mass, below, above, name)
    except NotImplementedError as error:
        raise InputError(
            f"{name} has no mean or distribution function; give its chances in a dict"
        ) from error
    values, chances = result.atoms
    # Some of these laws give a mass to values outside their range.
    inside = below(np.asarray(values)) > 0
    return discrete(np.asarray(values)[inside], chances[inside])


def _bisect(law: Distribution, scores: jax.Array) -> jax.Array:
    """The quantiles at normal scores, from the distribution function."""
    onto_support = law.experimental_default_event_space_bijector().forward
    sign = jnp.sign(onto_support(jnp.ones((), scores.dtype)) - onto_support(jnp.zeros((), scores.dtype)))

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        below = _excess(law, onto_support(sign * jnp.sinh(middle)), scores) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    far = jnp.full_like(scores, 40)
    return onto_support(sign * jnp.sinh(jax.lax.fori_loop(0, 56, halve, (-far, far))[1]))


def _excess(law: Distribution, values: jax.Array, scores: jax.Array) -> jax.Array:
    """The probability below `values`, less that below `scores`, from the smaller tail."""
    tail = ndtr(-jnp.abs(scores))
    return jnp.where(scores < 0, law.cdf(values) - tail, tail - law.survival_function(values))


def _traced_table(law: Distribution) -> jax.Array:
    """Quantiles and their slopes, whose derivatives follow from the implicit function theorem."""
    with promoting():
        scores = jnp.linspace(-7, 7, KNOTS, dtype=law.dtype)
        # Past this score one minus a probability has too few digits, and the table goes on along its slope.
        reach = 7.0 if scores.dtype == np.float64 else 4.0
        inside = jnp.clip(scores, -reach, reach)
        values = jax.lax.stop_gradient(_bisect(jax.lax.stop_gradient(law), inside))
        density = jax.lax.stop_gradient(law.prob(values))
        usable = (density > 0) & (density < jnp.inf)
        # Where a quantile has rounded onto an end of the range, the median stands in and gives no derivative.
        safe = jnp.where(usable, values, values[KNOTS // 2])
        step = jnp.where(usable, _excess(law, safe, inside) / jnp.where(usable, density, 1), 0)
        values = values - (step - jax.lax.stop_gradient(step))
        log_density = law.log_prob(jnp.where(usable, values, safe))
        slopes = jnp.where(usable, jnp.exp(-(inside**2) / 2 - log_density) / np.sqrt(2 * np.pi), 0)
        return jnp.stack([values + (scores - inside) * slopes, slopes]).astype(float_type())
