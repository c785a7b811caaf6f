"""The probability of exceeding a threshold when the inputs are uncertain too."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu import designs
from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_list
from jaxemu._inputs.columns import find_column
from jaxemu._inputs.joint import as_inputs
from jaxemu._model.emulator import for_each
from jaxemu._model.view import View
from jaxemu._staging.tracing import to_device
from jaxemu_kernels.staging import kernel


def exceedance(model: Any, inputs: Any, threshold: Any, *, num: int = 4096, weights: Any = None) -> jax.Array:
    """P(Y > threshold), averaged over uncertain inputs (Yi and Taflanidis, Eq. 9).

    `inputs` is either their laws (a sequence of distributions, a mapping from column names, or a `Box`), for
    which a fixed Sobol' design of `num` points stands, or an `(n, d)` sample of them, which may be dependent
    and may have `(n,)` relative `weights`. The result is a number, or `(len(threshold),)`; several outputs
    add a last axis. Gradients flow to the model, the sample, the thresholds and the parameters of TFP laws.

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
    if _are_laws(inputs):
        if weights is not None:
            raise InputError("weights belong to the rows of a sample; leave them out when inputs are laws")
        if isinstance(inputs, Mapping) and view.columns.names:
            laws = list(inputs.values())
            inputs = [laws[find_column(tuple(inputs), name, "inputs")] for name in view.columns.names]
        # On a NURBS shape x holds parameters, which the model's columns do not count.
        as_inputs(inputs, None if hasattr(model, "domain") else view.columns.dimension)
        inputs = designs.sobol(jax.random.key(0), inputs, num=num)
    points = view.locate(inputs, "inputs")
    shares = np.ones(len(points)) if weights is None else as_array(weights, "weights")
    if shares.shape != (len(points),):
        raise InputError(f"weights must have shape ({len(points)},), one a row of inputs, not {shares.shape}")
    if isinstance(shares, np.ndarray) and (shares.min() < 0 or shares.max() == 0):
        raise InputError("weights must be at least zero, and not all zero")
    return _average(view, points, to_device(shares / shares.sum()), to_device(thresholds))


def _are_laws(inputs: Any) -> bool:
    if isinstance(inputs, list | tuple):
        return any(hasattr(item, "cdf") for item in inputs)
    is_box = hasattr(inputs, "lower") and hasattr(inputs, "upper")
    return not hasattr(inputs, "columns") and (
        isinstance(inputs, Mapping) or hasattr(inputs, "cdf") or is_box
    )


@kernel()
def _average(view: View, points: jax.Array, shares: jax.Array, thresholds: jax.Array) -> jax.Array:
    # Summing block by block keeps the memory from growing with the points times the thresholds.
    view = view.prepared()
    count = -(-len(points) // view.block_size)
    extra = -len(points) % count
    points = jnp.pad(points, ((0, extra), (0, 0)), mode="edge").reshape(count, -1, points.shape[1])
    shares = jnp.pad(shares, (0, extra)).reshape(count, -1)

    def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
        tails = for_each(view.laws(rows[0]), lambda law, value: law.exceedance(value), thresholds.ravel())
        return jnp.tensordot(rows[1], tails, (0, 1))

    total = jax.lax.map(jax.checkpoint(block, prevent_cse=False), (points, shares)).sum(axis=0)  # pyright: ignore[reportPrivateImportUsage]
    return jnp.minimum(total, 1).reshape(thresholds.shape + total.shape[1:])
