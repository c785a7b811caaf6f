"""`fit`: check the arguments, fit each output, and join the outputs."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_choice
from jaxemu._inputs.points import read_points
from jaxemu._methods.curves import CurveEmulator, DomainLike, fit_curves, on_common_nodes
from jaxemu._methods.design.design import Design
from jaxemu._model.blends import SideBySide
from jaxemu._model.predictions import predictions
from jaxemu._model.predictive import Predictive
from jaxemu._model.training import keep, refittable
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, float_type, is_traced, to_device
from jaxemu._types import Bounds, Numbers, PyTree
from jaxemu_kernels.staging import kernel

from ._copula import fit_copula
from ._model import Stack
from ._named import ESTIMATORS, check_options, fit_mixture, fit_named
from ._output import Fitted, Output
from ._report import report
from ._stacking import fit_stack
from ._support import check_within, read_bounds

if TYPE_CHECKING:
    from jaxemu._inputs.joint import InputsLike

METHODS = ("auto", *ESTIMATORS, "mixture")
MAX_OUTPUTS = 64
MAX_SEPARATE = 24
"""More columns than this are, by default, one curve."""
MAX_INPUTS = 1000
MAX_RUNS = 1_000_000


@refittable()
def fit(
    x: Numbers,
    y: Numbers,
    inputs: "InputsLike | None" = None,
    *,
    method: str = "auto",
    bounds: PyTree = None,
    domain: "DomainLike" = None,
    **options: PyTree,
) -> Stack | CurveEmulator:
    """Fit the law of a simulator's output to independent runs: skewed, with several modes, bounded or counted.

    Args:
        x: `(n, d)` inputs, one run a row. Equal rows are replicates. A frame may have columns of text or categories.
        y: `(n,)`, or `(n, k)` or a frame for several outputs, whose draws are then joint. A row with NaN is left out.
        inputs: The inputs' laws, which the model keeps for sensitivity and risk.
        method: `"auto"` finds out whether the simulator is noisy, and chooses scales, a trend and the weights of its
            members by cross-validation over sites. `"gp"`, `"hetgp"`, `"pce"`, `"glam"` (the generalised lambda
            model), `"spce"` (stochastic polynomial chaos) and `"mixture"` (mixture density networks) each fit that
            method alone.
        bounds: `(lower, upper)` of the output, or for several outputs a list of such pairs or a dict of them by
            name. An end that is `None` is looked for in the runs, and an infinite one is not.
        domain: Where the columns of `y` lie, if each run gives a curve or a field: rising times, a `Grid`, a `Mesh`
            or `Points`. `y` is then `(n, *shape)`, with NaN where a value is missing, or a list of curves of
            different lengths, which may each have their own times. Without `domain`, a `y` of more than two axes,
            or of more than 24 columns, is taken to lie on a grid.
        options: The named method's own arguments, such as `degree` for `"pce"`, or `components`, `width` and
            `steps` for `"mixture"`.

    With a named method and its sizes, the fit works under `jit`, `vmap` and `grad`.

    >>> import numpy as np, jaxemu as je
    >>> x = np.linspace(0, 3, 12)
    >>> model = je.fit(x, np.sin(2 * x))
    >>> model.report.simulator, round(float(model.mean([0.5])[0]), 2)
    ('deterministic', 0.84)
    """
    as_choice(method, "method", METHODS)
    check_options(method, options)

    common, domain = on_common_nodes(y, domain)
    if common is not y:  # The model keeps the call with the runs on common nodes.
        return fit(x, common, inputs, method=method, bounds=bounds, domain=domain, **options)
    given, shape = read_points(x, inputs), as_array(y, "y", missing=True).shape[1:]
    if domain is not None or len(shape) > 1 or (method == "auto" and sum(shape) > MAX_SEPARATE):
        if method not in ("auto", "gp") or options:
            raise InputError(
                "curves and fields are emulated by Gaussian processes; leave method and its options out"
            )
        return fit_curves(given, y, domain, read_bounds(bounds, ("y",))[0])
    runs = given.runs(y)
    if method == "auto" and is_traced(runs.x, runs.y, results=True):
        raise InputError(
            "fit cannot choose a method under jit, vmap or grad: give method=, such as 'hetgp' or 'mixture' "
            "(the report of an ordinary fit shows its choice)"
        )
    values = runs.y.reshape(len(runs.y), -1)
    check_limit(len(values), MAX_RUNS, "the number of runs", "fit a subset")
    check_limit(
        runs.x.shape[1], MAX_INPUTS, "the number of columns of x", "give one run a row, one input a column"
    )
    check_limit(
        values.shape[1], MAX_OUTPUTS, "the number of columns of y", "fit them in groups, or use fit_gp"
    )
    labels = runs.outputs or (
        tuple(f"y{i + 1}" for i in range(values.shape[1])) if runs.y.ndim == 2 else ("y",)
    )
    design, pairs = Design.of(given, runs, logs=method == "auto"), read_bounds(bounds, labels)
    if not is_traced(design.site) and design.site.max() == 0:
        raise InputError("x is a singular design: every run has the same inputs; add runs at other inputs")
    if isinstance(
        values, np.ndarray
    ):  # A run must equal the bound that it lies on in the model's precision too.
        values = values.astype(float_type()).astype(np.float64)
    for column, pair, label in zip(values.T, pairs, labels, strict=True):
        check_within(column, pair, runs.rows, "y" if len(labels) == 1 else f"y, column {label!r},")

    with progress.bar():
        fits = [_fit_one(design, values[:, i], pairs[i], method, options) for i in range(len(labels))]
        progress.step("scoring the fit")
        parts, laws = tuple(own.output for own in fits), tuple(own.held_out for own in fits if own.held_out)
        laws, held_out, mixing = laws if len(laws) == len(parts) else (), None, None
        if laws and not is_traced(laws):
            held_out = _predictions(laws, values)
        if len(parts) > 1:
            mixing = fit_copula(SideBySide(laws or _laws(parts, to_device(design.points))), to_device(values))
    summary = report(method, design, runs, labels, fits, held_out)
    model = Stack(
        _columns=design.columns,
        _parts=parts,
        _mixing=mixing,
        _sites=design.replicable(),
        report=summary,
        _outputs=runs.outputs,
        _several=runs.y.ndim == 2,
    )
    return keep(model, None, jax.tree.map(lambda a: a.reshape(runs.y.shape), held_out))


def _fit_one(design: Design, y: Data, bounds: Bounds, method: str, options: dict[str, PyTree]) -> Fitted:
    if method == "auto":
        return fit_stack(design, np.asarray(y), bounds)
    if method == "mixture":
        return fit_mixture(design, y, bounds, options)
    return fit_named(design, y, bounds, method, options)


@kernel()
def _laws(parts: tuple[Output, ...], points: jax.Array) -> tuple[Predictive, ...]:
    return tuple(part.law(points) for part in parts)


def _predictions(laws: tuple[Predictive, ...], values: Data) -> PyTree:
    """Each output by itself, so that those of one kind share their compiled code."""
    found = [jax.device_get(predictions(law, to_device(values[None, :, i]))) for i, law in enumerate(laws)]
    return jax.tree.map(lambda *columns: np.concatenate(columns).T, *found)
