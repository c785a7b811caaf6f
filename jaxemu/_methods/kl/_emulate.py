"""The emulator of DiazDelaO and Adhikari: a field at all nodes from its values at a tenth as many points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs import tfp
from jaxemu._inputs.checks import as_array, as_count, as_key
from jaxemu._inputs.columns import Columns
from jaxemu._methods.gp import GaussianProcess, fit_gp
from jaxemu._model.distribution import as_distribution
from jaxemu._model.emulator import Emulator, whole_law
from jaxemu._model.predictive import Predictive
from jaxemu._model.report import Report
from jaxemu._model.training import carry
from jaxemu._saved import saved
from jaxemu._staging.padding import by_points, small
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers, Shape
from jaxemu.designs import latin_hypercube
from jaxemu.domains import Box
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu.domains._region import Region
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.staging import kernel

MAX_DESIGN = 8192
_MAX_DEFAULT_DESIGN = 2000


@saved("kl.emulator")
class FieldEmulator(Emulator):
    """A Gaussian process over a domain. Several realisations lie on the axis before the points."""

    domain: AnyDomain
    design: jax.Array
    """The `(num, d)` points at which the field was evaluated."""
    _process: Emulator
    _nodes: jax.Array | None

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._process._columns

    @property
    def report(self) -> Report:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._process.report

    @property
    def _block_size(self) -> int:
        return self._process._block_size

    def _grid(self) -> tuple[jax.Array, Shape]:
        if self._nodes is None:
            raise InputError("x is needed: only an emulator on a Mesh or on Points has points of its own")
        return self._nodes, self._nodes.shape[:1]

    @property
    def _output_shape(self) -> Shape:
        return self._process._output_shape

    @property
    def _points_last(self) -> bool:
        return bool(self._output_shape)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._process._mean(points)

    def _predictive(self, points: jax.Array) -> Predictive:
        return self._process._predictive(points)

    def _plausible(self, key: jax.Array | None) -> "FieldEmulator":
        return FieldEmulator(self.domain, self.design, self._process._plausible(key), self._nodes)  # pyright: ignore[reportCallIssue]

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        if isinstance(self._process, GaussianProcess):
            return self._process._sample_whole(key, points, num)
        return self._process._sample(key, points, num)

    def _distribution(self, points: jax.Array, shape: Shape) -> Any:
        if not self._points_last:
            return self._process._distribution(points, shape)
        law = as_distribution(whole_law(self._process, points, shape))
        return tfp.distributions().StudentT(law.df, self._turned(law.loc), self._turned(law.scale))

    def _turned(self, result: jax.Array) -> jax.Array:
        """`result` with any realisations before the points."""
        return to_device(small(result).swapaxes(-1, -2)) if self._points_last else result

    def _at(self, method: str, x: Any, *arguments: jax.Array, axis: int = 0) -> jax.Array:
        return self._turned(super()._at(method, x, *arguments, axis=axis))

    def log_prob(self, x: "Numbers | None", y: Numbers) -> jax.Array:
        """The log density of the values `y` at `x`: `(n,)`, or `(R, n)` for several realisations."""
        if not self._points_last:
            return super().log_prob(x, y)
        values, points = as_array(y, "y"), self._locate(x)[0]
        wanted = (*self._output_shape, len(points))
        if wanted not in (values.shape, values.shape[1:]):
            raise InputError(
                f"y must have shape {wanted}, one row a realisation, but has shape {values.shape}"
            )
        logs = by_points(_log_densities, self._process, points, values.T, size=values.size // len(points))
        return to_device(small(logs).T)

    def sample(self, key: Any, x: Any = None, *, num: int) -> jax.Array:
        """`(num, n)` or `(num, R, n)` whole fields from the posterior."""
        return self._turned(super().sample(key, x, num=num))


@kernel()
def _log_densities(process: Emulator, points: jax.Array, values: jax.Array) -> jax.Array:
    """Of each of the `(n, R)` or `(n, R, runs)` values on its own."""
    law = whole_law(process, points, points.shape[:1])
    return jax.vmap(law.log_density, -1, -1)(jnp.atleast_3d(values)).reshape(values.shape)


def emulate_field(
    function: Callable[[Any], Any], domain: Any, *, key: Any, num: int | None = None, covariance: Any = None
) -> FieldEmulator:
    """Emulate a field that is costly to evaluate, from one call at a few points.

    Args:
        function: Maps `(num, d)` points to `(num,)` values, or to `(R, num)` for R realisations, which share
            one factorisation. It need not be a JAX function.
        domain: A `Mesh` or `Points`, whose nodes then stand for an `x` left out, or a `Box`.
        key: For the design: a Latin hypercube in a `Box`, or in a `Mesh` that fills its bounding box, and
            otherwise an even subset of the nodes.
        num: The size of the design. By default a tenth of the nodes, and at most 2000.
        covariance: The family of the Gaussian process, as for `fit_gp`. The paper's is `Gaussian`.

    The process has a linear trend and a Student-t posterior. Results are `(n,)`, or `(R, n)`.

    >>> import jax, numpy as np, jaxemu as je
    >>> mesh = je.domains.Box([0, 0], [1, 1]).mesh(21)
    >>> emulator = je.emulate_field(lambda x: np.sin(3 * x[:, 0]) * x[:, 1], mesh, key=jax.random.key(0))
    >>> emulator.design.shape, emulator.mean().shape
    ((44, 2), (441,))
    """
    if not callable(function):
        raise InputError(f"function must map (num, d) points to values, but is {type(function).__name__}")
    region = region_of(domain)
    if region.parametric:
        raise InputError(
            "domain must be a Box, Grid, Points or Mesh; for a Nurbs pass the Box of its parameters"
        )
    # The Student-t law needs three more runs than the trend has terms to have a variance.
    least = region.dimension + 4
    if num is None:
        if region.nodes is None:
            raise InputError("num is needed on a Box, which has no nodes to take a tenth of")
        num = min(max(round(len(region.nodes) / 10), least), _MAX_DEFAULT_DESIGN)
    num = as_count(num, "num", minimum=least)
    check_limit(num, MAX_DESIGN, "num", "evaluate the field directly, or emulate it in parts")
    design = _design(region, as_key(key), num)
    values = as_array(function(design.copy()), "the result of function", missing=True)
    if values.ndim not in (1, 2) or values.shape[-1] != len(design):
        raise InputError(
            f"function must map points of shape {design.shape} to shape ({len(design)},) or (R, {len(design)}), "
            f"but gave {values.shape}; wrap a function of one point in jax.vmap"
        )
    names = region.columns.names
    if names and isinstance(design, np.ndarray):
        import pandas as pd

        process = fit_gp(pd.DataFrame(design, columns=list(names)), values.T, covariance, trend="linear")
    else:
        process = fit_gp(design, values.T, covariance, trend="linear")
    nodes = None if region.nodes is None else process._columns.standardise(region.probes()[1])
    return carry(process, FieldEmulator(domain, to_device(design), process, nodes))  # pyright: ignore[reportCallIssue]


def _design(region: Region, key: jax.Array, num: int) -> Data:
    if region.nodes is None or _fills_box(region):
        unit = on_host(
            latin_hypercube(key, Box(np.zeros(region.dimension), np.ones(region.dimension)), num=num)
        )
        return region.origin[None, :] + region.lower[None, :] + (region.upper - region.lower)[None, :] * unit
    nodes = region.probes()[1]
    rows = on_host(_even_rows(key, to_device(region.nodes[:, :-1]), min(num, len(nodes))))
    return namespace(rows, nodes).asarray(nodes)[rows]


def _fills_box(region: Region) -> bool:
    domain = region.domain
    if is_traced(domain) or not region.cells:
        return False
    with jax.ensure_compile_time_eval():
        measure = np.sum(jax.device_get(domain.weights), dtype=np.float64)
    return bool(np.isclose(measure, np.prod(region.upper - region.lower), rtol=1e-5, atol=0))


@kernel("num")
def _even_rows(key: jax.Array, points: jax.Array, num: int) -> jax.Array:
    """Rows that lie far apart in the unit cube. The key picks the first of them."""
    points = scattered.unit(jax.lax.stop_gradient(points))
    return scattered.spread_subset(points, num, jax.random.randint(key, (), 0, len(points)))
