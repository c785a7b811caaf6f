"""`sensitivity`: how many points and plausible simulators to use, and the errors that remain."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count, as_key
from jaxemu._inputs.columns import find_column
from jaxemu._inputs.copulas import VineCopula
from jaxemu._inputs.joint import InputsLike
from jaxemu._inputs.quasi import reversed_directions
from jaxemu._model.view import View, map_keys, shared_work
from jaxemu._staging.tracing import Data, is_traced, namespace, need_sizes, on_host, to_device
from jaxemu._types import Key
from jaxemu_kernels.staging import kernel

from ._averages import add, jackknife, left_out, shares_of, sum_over
from ._cautions import caution
from ._conditional import chain_length, tied_inputs
from ._estimators import REPLICATES, Parts, Plan, exact, sampled
from ._response import Model, Problem, Response, Target, read_problem
from ._result import Sensitivity

Groups = Mapping[str, Sequence[str | int]]

MAX_INPUTS = 512
MAX_POINTS = 2**27
# Points are added until every share has this standard error, or one that is small beside the model's.
_TOLERANCE = 0.001
# Plausible simulators: few where each needs a sample of its own.
_DRAWS, _EXACT_DRAWS = 32, 256


def sensitivity(
    model: Model,
    inputs: "InputsLike | None" = None,
    *,
    key: Key,
    groups: Groups | None = None,
    target: Target = "mean",
    num: int | None = None,
) -> Sensitivity:
    """Each input's first-order, total and Shapley share of a new run's variance, with intervals.

    Args:
        model: An `Emulator`, or a JAX function from one point, `(d,)`, to a number or an array.
        inputs: Their laws. By default those that the model was fitted with, or else uniform over its data.
        key: The source of the points and of the plausible simulators.
        groups: From a name to the inputs that it stands for. An input in no group stays on its own.
        target: `"mean"`, `"variance"`, `("quantile", level)`, `("exceedance", threshold)`, or a JAX function of
            the mean outputs, such as a curve's peak.
        num: The number of base points, each of which costs about three evaluations an input. By default it grows
            until the standard errors are 0.001. With it given, the call works under `jit` and `grad`.

    >>> import jax, jaxemu as je
    >>> s = je.sensitivity(lambda x: x[0] + 2 * x[1], {"a": (0, 1), "b": (0, 1)}, key=jax.random.key(0))
    >>> [round(float(share), 2) for share in s.shapley]
    [0.2, 0.8]
    """
    key, problem = as_key(key), read_problem(model, inputs, target)
    num = None if num is None else as_count(num, "num")
    check_limit(num or 0, MAX_POINTS, "num", "use fewer points")
    check_limit(
        problem.inputs.dimension, MAX_INPUTS, "the number of inputs", "fix those that are known to be idle"
    )
    names, members = _read_groups(groups, problem.inputs.names)
    if _has_expansion(problem):
        estimate = _from_coefficients(problem, members, key)
    else:
        estimate = _from_samples(problem, members, key, num)
    notes = problem.notes
    if problem.inputs.copula is not None:
        notes += (
            "The inputs are dependent, so read the Shapley shares: a first-order share also counts what an "
            "input tells of others, and a total leaves out what others tell of it.",
        )
    if not is_traced(estimate):
        notes += _remarks(problem, estimate, chosen=num is None)
    table = namespace(estimate).stack([estimate.shares, estimate.error, estimate.bias, estimate.spread])
    return Sensitivity(
        to_device(table),
        names,
        problem.outputs,
        estimate.points,
        problem.response.shape,
        problem.title,
        notes,
    )


class _Estimate(NamedTuple):
    """Arrays are `(3 G + 1, k + 1)`. The last column is of all outputs together."""

    shares: Data
    error: Data
    """The standard error from sampling."""
    bias: Data
    spread: Data
    """These two are the mean and the standard deviation of a plausible simulator's shares about `shares`."""
    points: int


def _read_groups(groups: Groups | None, names: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    if not isinstance(groups, Mapping | None):
        raise InputError(f"groups must be a dict from a name to a list of inputs, not {groups!r}")
    labels, rows = [], []
    for label, given in (groups or {}).items():
        row = np.zeros(len(names), bool)
        for item in [given] if isinstance(given, str | int) else given:
            if not isinstance(item, str) and item not in range(len(names)):
                raise InputError(
                    f"groups[{label!r}] holds {item!r}, which is no name or position of an input"
                )
            row[
                find_column(names, item, "inputs, to which groups refers,") if isinstance(item, str) else item
            ] = 1
        if not row.any():
            raise InputError(f"groups[{label!r}] is empty; list its inputs")
        labels.append(str(label))
        rows.append(row)
    counts = np.sum([np.zeros(len(names), int), *rows], axis=0)
    if counts.max() > 1:
        raise InputError(f"groups holds {names[counts.argmax()]!r} twice; an input can be in one group only")
    labels += [names[i] for i in np.flatnonzero(counts == 0)]
    if len(set(labels)) < len(labels):
        raise InputError(f"groups has the name of an input that is in no group, among {labels}; rename it")
    return tuple(labels), np.array([*rows, *np.eye(len(names), dtype=bool)[counts == 0]])


def _has_expansion(problem: Problem) -> bool:
    response = problem.response
    plain = response.statistic == "mean" and response.summary is None
    return plain and isinstance(response.source, View) and response.source.expands_in(problem.inputs)


def _from_coefficients(problem: Problem, members: np.ndarray, key: jax.Array) -> _Estimate:
    shares = shares_of(on_host(exact(problem.response, members, None)))[0]
    if not problem.uncertain:
        return _Estimate(shares, 0 * shares, 0 * shares, 0 * shares, 0)
    moves = shares_of(on_host(_exact_draws(problem.response, members, key)))[:, 0] - shares[None]
    return _Estimate(shares, 0 * shares, *_inflated(problem, moves.mean(axis=0), moves.std(axis=0)), 0)


@kernel()
def _exact_draws(response: Response, members: Data, key: jax.Array) -> Parts:
    return jax.lax.map(lambda draw: exact(response, members, draw), jax.random.split(key, _EXACT_DRAWS))


def _from_samples(problem: Problem, members: np.ndarray, key: jax.Array, num: int | None) -> _Estimate:
    response, inputs, (groups, size) = problem.response, problem.inputs, members.shape
    traced = is_traced(response, inputs, key, results=True)
    if traced:
        need_sizes("sensitivity", num=num)
    dependent, tied = inputs.copula is not None, tied_inputs(inputs)
    steps, calls = chain_length(inputs, tied, members, key), (3 + dependent) * groups + 1 + dependent
    # A block holds at most 2^22 values, and a small one makes each plausible simulator affordable.
    room = min(2**22 // max(response.size, dependent * size), 2**14 if problem.uncertain else 2**22)
    wanted_rows = 128 if dependent or isinstance(response.source, View) else 512
    wanted_rows = min(wanted_rows, room // (calls * REPLICATES), (num or MAX_POINTS) // REPLICATES)
    rows = 1 << max(wanted_rows.bit_length() - 1, 0)
    directions = reversed_directions((2 + dependent) * size + groups)
    plan, response = jax.device_put((Plan(inputs, members, directions, key, steps, tied, rows), response))
    points = rows * REPLICATES

    best = response.plausible(None)

    def blocks(start: int, stop: int, draws: jax.Array | None = None) -> Parts:
        """Of the best estimate, or with a first axis of plausible simulators."""

        def block(number: Data) -> Parts:
            if draws is None:
                return sampled(plan, best, number)
            return map_keys(lambda draw: sampled(plan, response.plausible(draw), number), draws, response)

        return sum_over(block, start, stop, traced)

    bias = spread = None
    if problem.uncertain:
        bias, spread = _inflated(
            problem, *_model_error(blocks, jax.random.split(key, _DRAWS), points, calls, traced)
        )
    if num is not None:
        count = -(-num // points)
        shares, error = jackknife(blocks(0, count))
    else:
        cost = (8 if isinstance(response.source, View) else 1) + response.size / 4 + shared_work(response)
        cost += steps * (size**2 if isinstance(inputs.copula, VineCopula) else 1)
        most = min(2**27 / (calls * cost), 2**21) / points
        wanted = _TOLERANCE * (2 if steps else 1)
        wanted = wanted if spread is None or bias is None else np.maximum(wanted, np.hypot(bias, spread) / 4)
        count = max(2048 // points, 1)
        parts = blocks(0, count)
        while True:
            shares, error = jackknife(parts)
            # An output that seems constant may be a rare event.
            seen = shares[:, -1].any() or count * points >= 2**17
            if (seen and not (error > wanted).any()) or 2 * count > most:
                break
            parts, count = add(parts, blocks(count, 2 * count), 0.5), 2 * count
    if bias is None or spread is None:
        bias = spread = 0 * shares
    return _Estimate(shares, error, bias, spread, count * points)


def _inflated(problem: Problem, bias: Data, spread: Data) -> tuple[Data, Data]:
    """The bias is the variance of the fit's errors, so it grows as their square."""
    factors = np.r_[problem.inflation, problem.inflation.mean()][None]
    return bias * factors**2, spread * factors


def _model_error(
    blocks: Callable[..., Parts], draws: jax.Array, points: int, calls: int, traced: bool
) -> tuple[Data, Data]:
    """How far plausible simulators' shares lie from the best estimate's, all on the same few points.

    Those points add noise to the differences. The replicates measure it, and it is taken out of the spread.
    """
    count = max(256 // points, 1)
    best, drawn = blocks(0, count), blocks(0, count, draws[:8])
    # Eight will do where sampling is the larger error, and half of the rest where each is dear.
    slight = not traced and (left_out(drawn)[:, 0] - left_out(best)[:1]).std(axis=0).max() < _TOLERANCE
    draws = draws[: 8 if slight else None if calls <= 32 else len(draws) // 2]
    if not slight:
        more = blocks(0, count, draws[8:])
        drawn = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), drawn, more)
    while True:
        moves = left_out(drawn) - left_out(best)[None]
        xp, whole = namespace(moves), moves[:, 0]
        # What all the simulators have in common is no part of their spread.
        centred = moves[:, 1:] - moves[:, 1:].mean(axis=0, keepdims=True)
        noise, variance = (REPLICATES - 1) * centred.var(axis=1).mean(axis=0), whole.var(axis=0, ddof=1)
        if traced or slight or noise.sum() <= variance.sum() / 2 or count * points * calls >= 2**14:
            # The factor is that of Student's law over the normal one, for so few draws.
            spread = xp.sqrt(xp.maximum(variance - noise, variance / 4)) * (1 + 1 / (len(draws) - 1))
            return whole.mean(axis=0), spread
        best, drawn = (
            add(best, blocks(count, 2 * count), 0.5),
            add(drawn, blocks(count, 2 * count, draws), 0.5),
        )
        count *= 2


def _remarks(problem: Problem, estimate: _Estimate, *, chosen: bool) -> tuple[str, ...]:
    notes, constant = [], ~np.asarray(estimate.shares)[:, :-1].any(axis=0)
    if constant.all():
        where = f" at all {estimate.points:,} points" if estimate.points else ""
        notes.append(f"The target is constant{where}, to within rounding, so every share is zero.")
    elif constant.any():
        listed = (
            [problem.outputs[i] for i in np.flatnonzero(constant)[:6]] if problem.outputs else ["some cells"]
        )
        notes.append(f"The output is constant in {', '.join(listed)}, where every share is zero.")
    worst = estimate.error[:, -1].max()
    if chosen and worst > max(0.02, np.hypot(estimate.bias, estimate.spread)[:, -1].max()):
        notes += caution(
            f"The shares have standard errors of up to {worst:.2g} after {estimate.points:,} points: a rare event "
            "or a heavy tail holds the variance. Give a larger num, or analyse the output's logarithm."
        )
    return tuple(notes)
