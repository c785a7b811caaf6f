"""Small failure probabilities, with intervals that hold the sampling error and the model's own uncertainty."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_fraction, as_key, as_list
from jaxemu._inputs.joint import Inputs, InputsLike, as_inputs, from_scores
from jaxemu._methods.reliability.estimate import MAX_THRESHOLDS, ROUGH, Estimate, estimate
from jaxemu._methods.reliability.response import OfEmulator, OfFunction, Response
from jaxemu._methods.reliability.uncertainty import Uncertainty, uncertainty
from jaxemu._model.emulator import Emulator
from jaxemu._model.report import Check, judged
from jaxemu._model.view import View
from jaxemu._staging.function import Function
from jaxemu._staging.tracing import is_traced, namespace, on_host, to_device
from jaxemu._types import Key, Numbers, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._result import Probability

MAX_INPUTS = 2000
MAX_OUTPUTS = 64
_SCORE = 1.6448536
_MORE_RUNS = (
    "add runs from the command jaxemu suggest or from model.suggest(key, num=, threshold=, inputs=), or use "
    "jaxemu.active_learning"
)


def probability(
    model: Emulator | Callable[[jax.Array], jax.Array],
    inputs: "InputsLike | None",
    threshold: Numbers,
    *,
    key: Key,
    below: bool = False,
    output: int | str | None = None,
    tol: float = 0.01,
) -> Probability:
    """The probability that a run exceeds `threshold`, however small, with a 90% interval.

    Args:
        model: An `Emulator`, or a JAX function from one point, `(d,)`, to a number.
        inputs: The inputs' laws. `None` takes those that the model was fitted with.
        threshold: A number, or a list of them for a curve.
        key: The estimate is random, within its interval.
        below: Give P(Y < threshold) instead.
        output: The name or the index of one of several outputs. Left out, they add a last axis.
        tol: Sample until the standard error is this share of the probability.

    The simulator's randomness is part of the value, and the model's own uncertainty only widens the interval.
    The call works under `jit` and `vmap`. The value is differentiable in the threshold, the model, the
    parameters of continuous laws, and whatever the function closes over.

    >>> import jax, jaxemu as je
    >>> from scipy import stats
    >>> p = je.risk.probability(lambda x: x[0] + x[1], [stats.norm()] * 2, 7.0, key=jax.random.key(0))
    >>> print(f"{p.value:.0e} {p.reliability_index:.1f}")
    4e-07 4.9
    """
    key, tol, thresholds = as_key(key), as_fraction(tol, "tol"), as_list(threshold, "threshold")
    check_limit(thresholds.size, MAX_THRESHOLDS, "the number of thresholds", "ask for the curve in parts")
    responses, shape, labels = read_responses(model, inputs, below, output)
    limits = to_device(responses[0].side * thresholds.reshape(-1))

    def one(response: Response) -> dict[str, jax.Array]:
        found, spread = estimate(response, key, limits, tol), None
        if isinstance(response, OfEmulator):
            fixed = (response, limits, found.value)
            fixed = lax.stop_gradient(fixed) if is_traced(fixed) else fixed
            spread = uncertainty(fixed[0], key, *fixed[1:], found.proposal)
        return on_host(_combine(response, found, spread))

    results = [one(response) for response in responses]
    xp = namespace(results)
    parts = {name: xp.stack([result[name] for result in results], axis=1) for name in results[0]}
    parts = {name: part.reshape(thresholds.shape + shape + part.shape[2:]) for name, part in parts.items()}
    emulated = isinstance(model, Emulator)
    report = judged(
        "Failure probability",
        _checks(parts, tol, emulated),
        evaluations=parts["evaluations"].sum() / thresholds.size,
        sampling_error=parts["error"],
        subset_simulation=parts["by_levels"],
        outside=parts["outside"] if emulated else None,
    )
    value, lower, upper, point, importance = (
        to_device(parts[name]) for name in ("value", "lower", "upper", "point", "importance")
    )
    laws = responses[0].inputs
    return Probability(
        value,
        lower,
        upper,
        point,
        importance,
        to_device(thresholds),
        report,
        below,
        laws.names,
        laws.levels,
        labels,
    )


def read_laws(view: View, inputs: "InputsLike | None") -> Inputs:
    """A caller's `inputs` for a model. On a NURBS shape they are parameters, which its columns do not count."""
    if view.locates and inputs is not None:
        return as_inputs(inputs, None, view.columns.names)
    return view.read_inputs(inputs)


def read_responses(
    model: object, inputs: "InputsLike | None", below: bool, output: int | str | None, best: bool = True
) -> tuple[list[Response], Shape, tuple[str, ...]]:
    """A response for each output that is asked for, the shape that they have together, and their labels."""
    if not isinstance(below, bool | np.bool_):
        raise InputError(f"below must be True or False, not {below!r}; the level itself goes in threshold")
    if not isinstance(model, Emulator):
        if not callable(model):
            raise InputError(f"model must be a fitted emulator or a JAX function, not {type(model).__name__}")
        if inputs is None or output is not None:
            raise InputError("a function needs inputs, the laws of its argument, and has no output to choose")
        laws = as_inputs(inputs)
        check_limit(laws.dimension, MAX_INPUTS, "the number of inputs", "fix those that do not matter")
        function = Function(model, "model", points=1, dimension=laws.dimension)
        return [OfFunction(jax.tree.map(to_device, laws), bool(below), function)], (), ("y",)

    view = View(model)
    laws = read_laws(view, inputs)
    laws, latent, shape = jax.tree.map(to_device, laws), view.latent_dimension, view.output_shape
    check_limit(laws.dimension + latent, MAX_INPUTS, "the number of inputs and modes", "use fewer")
    count = math.prod(shape)
    labels = view.output_labels if len(shape) < 2 else tuple(f"y{i + 1}" for i in range(count))
    if output is None:
        check_limit(count, MAX_OUTPUTS, "the number of outputs", "choose one with output=")
        places = range(count)
    else:
        places, shape = [view.output_index(output)], ()
    responses: list[Response] = [
        OfEmulator(laws, bool(below), view, to_device(i), latent, best) for i in places
    ]
    return responses, shape, tuple(labels[i] for i in places)


@kernel()
def _combine(response: Response, found: Estimate, spread: Uncertainty | None) -> dict[str, jax.Array]:
    """Join the sampling error and the model's uncertainty, as independent errors of the logarithm."""
    value, zero = lax.stop_gradient(found.value), jnp.zeros_like(found.error)
    low, high, outside, unexplored = spread or (value, value, zero, zero)
    sampling, seen = _SCORE * found.error, value > 0
    down = jnp.hypot(jnp.log(jnp.minimum(safe.divide(low, value), 1)), sampling)
    up = jnp.hypot(jnp.log(jnp.maximum(high, value)) - jnp.log(jnp.where(seen, value, 1)), sampling)
    lower = value * jnp.exp(-down)
    upper = jnp.where(seen, jnp.exp(jnp.log(value) + up), jnp.maximum(high, found.bound)) + found.undefined
    # No run vouches for the model out there: failure could begin just past the last run, or not come at all.
    lower = jnp.where(outside > 0.5, lower * jnp.maximum(1 - outside, 0), lower)
    upper = jnp.minimum(jnp.where(outside > 0.5, upper + unexplored, upper), 1)
    moving = 1 + safe.divide(found.value - value, value)
    design = found.design[:, : response.inputs.dimension]
    laws, scores = lax.stop_gradient(response.inputs), jnp.nan_to_num(design)
    scores = scores if laws.copula is None else laws.copula.scores(scores)
    return {
        "value": found.value,
        "lower": lower * moving,
        "upper": upper * moving,
        "point": jnp.where(jnp.isnan(design), jnp.nan, from_scores(laws, scores)),
        "importance": safe.divide(scores**2, (scores**2).sum(axis=1, keepdims=True)),
        "error": found.error,
        "by_levels": found.by_levels,
        "undefined": found.undefined,
        "outside": outside,
        "evaluations": found.evaluations + zero,
    }


def _checks(parts: dict[str, jax.Array], tol: float, emulated: bool) -> list[Check]:
    parts = on_host(lax.stop_gradient(parts)) if is_traced(parts) else parts
    value, upper, outside = parts["value"], parts["upper"], parts["outside"]
    undefined = parts["undefined"] > tol * value
    beyond = f"lie outside the range of the model's data, so the interval is wide; {_MORE_RUNS}"
    checks = [
        Check(
            (value > 0).all(),
            "no failure was found, so the value is zero and only its upper limit tells anything; check the "
            "threshold, its units and below=",
        ),
        Check(
            (parts["error"] <= ROUGH * tol).all(),
            "sampling stopped short of tol, so the interval is wider than asked for and itself uncertain; "
            "average over several keys, or raise tol",
        ),
        Check(
            ~undefined.any(),
            "the output is NaN for some inputs, which count as failures in the upper limit only; give those "
            "inputs a value, or narrow their laws",
        ),
    ]
    if emulated:
        vague = (upper > 10 * value) & (value > 0) & (outside <= 0.5) & ~undefined
        checks += [
            Check(
                (outside <= 0.5).all(),
                f"most failures {beyond}",
                lambda: f"{outside.max():.0%} of the failures {beyond}",
            ),
            Check(~vague.any(), f"the model's data allow a probability ten times as large; {_MORE_RUNS}"),
        ]
    return checks
