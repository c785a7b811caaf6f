"""The probability of exceeding a threshold when the inputs are uncertain too."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu import designs
from jaxemu._errors import InputError, warn_accuracy
from jaxemu._inputs.checks import as_array, as_list
from jaxemu._inputs.joint import Inputs, InputsLike, are_laws
from jaxemu._methods.reliability.estimate import MAX_THRESHOLDS, estimate
from jaxemu._methods.reliability.response import Response
from jaxemu._model.emulator import Emulator, for_each
from jaxemu._model.view import View
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._probability import read_laws, read_responses

_MIN_POINTS = 100
"""An average that rests on fewer points than this is in the tail."""
_TOL = 0.01


def exceedance(
    model: Emulator,
    inputs: "InputsLike | Numbers",
    threshold: Numbers,
    *,
    num: int = 4096,
    weights: "Numbers | None" = None,
) -> jax.Array:
    """P(Y > threshold), averaged over uncertain inputs (Yi and Taflanidis, Eq. 9).

    `inputs` is either their laws (an `Inputs`, or anything that it takes), for
    which a fixed Sobol' design of `num` points stands, or an `(n, d)` sample of them, which may be dependent
    and may have `(n,)` relative `weights`. The result is a number, or `(len(threshold),)`; several outputs
    add a last axis. Gradients flow to the model, the sample, the thresholds and the parameters of TFP laws.

    The model's own uncertainty is part of the result. Where the design has too few points in the tail, the
    estimator of `probability` takes its place; a sample that has too few gives a warning.

    >>> import numpy as np, jaxemu as je
    >>> from scipy import stats
    >>> x = np.linspace(0, 1, 8)
    >>> model = je.fit_gp(x, 2 * x, trend="linear")
    >>> round(float(je.risk.exceedance(model, [stats.uniform(0, 1)], 1.5)), 2)
    0.25
    """
    view = View(model)
    thresholds = as_list(threshold, "threshold")
    if inputs is None:
        raise InputError("inputs is None; give the inputs' laws, or a sample of them")
    laws = None
    if are_laws(inputs):
        if weights is not None:
            raise InputError("weights belong to the rows of a sample; leave them out when inputs are laws")
        laws = read_laws(view, inputs)  # pyright: ignore[reportArgumentType]
        inputs = designs.sobol(jax.random.key(0), laws, num=num)
    points = view.locate(inputs, "inputs")  # pyright: ignore[reportArgumentType]
    shares = np.ones(len(points)) if weights is None else as_array(weights, "weights")
    if shares.shape != (len(points),):
        raise InputError(f"weights must have shape ({len(points)},), one a row of inputs, not {shares.shape}")
    if isinstance(shares, np.ndarray) and (shares.min() < 0 or shares.max() == 0):
        raise InputError("weights must be at least zero, and not all zero")
    limits = to_device(thresholds.reshape(-1))
    average, count = on_host(_average(view, points, to_device(shares / shares.sum()), limits))
    # The decision is made here and now wherever the values are known, as they are under `grad` alone.
    known, count = (
        on_host(jax.lax.stop_gradient((average, count))) if is_traced(average) else (average, count)
    )
    few = min(_MIN_POINTS, len(points) / 40)
    if laws is not None:
        # Many points may each add a little while the region that adds most has none, so a small result counts too.
        rare = (count < few) | (known < few / len(points) / 10)
        if is_traced(rare) or rare.any():
            average = _in_the_tail(model, laws, limits, average, rare)
    elif not is_traced(count) and (thin := count < few / 10).any():
        warn_accuracy(
            f"only about {count[thin].min():.0f} of the {len(points)} rows of inputs exceed the threshold "
            f"{np.asarray(limits)[thin.any(axis=1)][0]:.6g}, so its probability may be far off; use "
            "jaxemu.risk.probability with the inputs' laws, or with Inputs.from_data(rows)"
        )
    return to_device(average.reshape(thresholds.shape + view.output_shape))


def _in_the_tail(model: Emulator, laws: Inputs, thresholds: jax.Array, average: Data, rare: Data) -> Data:
    """`average`, `(T, k)`, with the `rare` entries estimated anew."""
    key, columns, traced = jax.random.key(0), [], is_traced(rare)
    for output in range(average.shape[1]):
        (response,), _, _ = read_responses(model, laws, False, output, best=False)

        def anew(response: Response = response) -> Data:
            parts = (thresholds[i : i + MAX_THRESHOLDS] for i in range(0, len(thresholds), MAX_THRESHOLDS))
            values = [estimate(response, key, part, _TOL).value for part in parts]
            return namespace(values).concatenate(values)

        wanted, old = rare[:, output].any(), average[:, output]
        columns.append(
            jax.lax.cond(wanted, anew, lambda old=old: old) if traced else anew() if wanted else old
        )
    xp = namespace(columns, average, thresholds)
    curve = xp.where(rare, xp.stack(columns, axis=1), average)
    # Where the two estimates meet, their errors must not make the curve rise.
    order, running = xp.argsort(on_host(thresholds)), np.minimum.accumulate if xp is np else jax.lax.cummin
    return running(curve[order])[xp.argsort(order)]


@kernel()
def _average(
    view: View, points: jax.Array, shares: jax.Array, thresholds: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The `(T, k)` averages, and the effective number of points behind each."""
    # Summing block by block keeps the memory from growing with the points times the thresholds.
    view = view.prepared()
    count = -(-len(points) // view.block_size)
    extra = -len(points) % count
    points = jnp.pad(points, ((0, extra), (0, 0)), mode="edge").reshape(count, -1, points.shape[1])
    shares = jnp.pad(shares, (0, extra)).reshape(count, -1)

    def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
        tails = for_each(view.laws(rows[0]), lambda law, value: law.exceedance(value), thresholds)
        terms = tails.reshape(len(thresholds), len(rows[1]), -1) * rows[1][None, :, None]
        return jnp.stack([terms.sum(axis=1), (terms**2).sum(axis=1)])

    total, squares = jax.lax.map(jax.checkpoint(block, prevent_cse=False), (points, shares)).sum(axis=0)  # pyright: ignore[reportPrivateImportUsage]
    return jnp.minimum(total, 1), jax.lax.stop_gradient(safe.divide(total**2, squares))
