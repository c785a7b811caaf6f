"""The law of a simulator's output at given inputs."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs import tfp
from jaxemu._inputs.checks import MAX_VALUES, Names, as_array, as_key, as_levels, as_list, check_paired
from jaxemu._inputs.columns import Columns, by_name
from jaxemu._staging.padding import by_points, extends, padded, padded_counts, trimmed
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Distribution, Key, Numbers, Shape
from jaxemu_kernels.staging import kernel, map_blocks

from .distribution import as_distribution
from .latent_law import as_draws
from .predictive import Predictive
from .report import Report


class Emulator(eqx.Module):
    """The law of a simulator's output at given inputs.

    `x` is `(n, d)`, or `(n,)` for one input: an array, a list or a pandas frame. Several outputs add a last
    axis to every result. A model that lives on a grid or a mesh may be called without `x`, and then gives
    results in that grid's shape; levels or thresholds may then stand first, as in `field.quantile(0.9)`.
    """

    # A subclass writes `_predictive`, and overrides the other private methods where it knows better. They are
    # pure functions of `(n, d)` points that `_columns` has standardised. The public methods check the input,
    # compile, and cut the points into blocks.

    _columns: eqx.AbstractVar[Columns]
    report: eqx.AbstractVar[Report]
    """What the fit chose, whether it converged, and its error estimate."""

    @abc.abstractmethod
    def _predictive(self, points: jax.Array) -> Predictive:
        """The laws of a new run, with batch shape `(n, ...)`."""

    def _prepared(self) -> "Emulator":
        """A model with the same predictive laws, which has done the work that is the same for all points."""
        return self

    def _plausible(self, key: jax.Array | None) -> "Emulator":
        """One simulator that the data allow, whose laws hold only the simulator's own randomness.

        A key draws it as a whole function from the fit's uncertainty, and `None` gives the best estimate. It takes
        the same points, and works under `jit`, `grad` and a map over keys. A model that has no uncertainty of its
        own returns itself.
        """
        return self

    def _expansion(self) -> tuple[jax.Array, jax.Array, jax.Array] | None:
        """The mean as a sum of terms that are orthonormal where the model's own inputs are independent, if it is one.

        This gives which inputs each term holds, `(terms, d)`; the `(terms, ...)` coefficients; and the noise
        variance, averaged over the inputs. A model with an expansion has plausible simulators with one.
        """
        return None

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._predictive(points).mean()

    def _variance(self, points: jax.Array) -> jax.Array:
        return self._predictive(points).variance()

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        """`(R, n)` log densities of `(R, n, ...)` values. A run's outputs are independent unless overridden."""
        logs = for_each(self._predictive(points), lambda law, row: law.log_density(row), values)
        return logs.reshape(*logs.shape[:2], -1).sum(axis=2)

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        """`(num, n, ...)`. This one gets all the points at once."""
        law = whole_law(self, points, points.shape[:1])
        return law.draw(key, (num, *jax.eval_shape(law.mean).shape), points.dtype)

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        """`_sample`, compiled, with `shape` in place of the points' axis."""
        return _sample(self, key, points, num, shape)

    @property
    def _draws_extend(self) -> bool:
        """Whether to repeat the last point leaves a key's draws at the others as they are."""
        return False

    def _distribution(self, points: jax.Array, shape: Shape) -> Distribution:
        """A TFP distribution in which `shape` stands for the points. It is not called under `jit`."""
        law = as_distribution(whole_law(self, points, shape))
        outputs = len(self._output_shape)
        return tfp.distributions().Independent(law, outputs) if outputs else law

    @property
    def _block_size(self) -> int:
        """How many points to evaluate together."""
        return 4096

    @property
    def _output_shape(self) -> Shape:
        """The shape of one run's result."""
        return ()

    @property
    def _output_names(self) -> Names:
        return None

    @property
    def _output_weights(self) -> jax.Array | None:
        """Each output's share of the domain's measure, if the outputs are values of a curve or field."""
        return None

    @property
    def _logarithmic(self) -> bool:
        """Whether the model was fitted to the output's logarithm, so that figures use that scale."""
        return False

    @property
    def _points_last(self) -> bool:
        """Whether the public results have their outputs before the points."""
        return False

    def _grid(self) -> tuple[jax.Array, Shape]:
        """The standardised points, and their shape, that stand for an `x` left out."""
        raise InputError("x is needed: this model has no grid or mesh of its own")

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        if x is None:
            return self._grid()
        points = self._columns.read(x, name)
        return points, points.shape[:1]

    def _at(self, method: str, x: "Numbers | None", *arguments: jax.Array, axis: int = 0) -> jax.Array:
        """`self.<method>(points, *arguments)`, compiled and in blocks; the points lie on its `axis`.

        `"quantile"` and `"exceedance"` name those methods of the predictive laws.
        """
        points, shape = self._locate(x)
        rows = len(arguments[0]) if axis and arguments else 1
        size = rows * math.prod(self._output_shape)
        check_limit(
            size * len(points), MAX_VALUES, "the number of values in the result", "ask for it in parts"
        )

        def compute(given: tuple[Emulator, tuple[jax.Array, ...]], rows: jax.Array) -> jax.Array:
            full = shape if x is None else rows.shape[:1]
            if method in ("quantile", "exceedance"):
                return _of_laws(given[0], rows, given[1][0], method, full)
            return _blockwise(given[0], rows, given[1], method, axis, full)

        if x is None:
            return compute((self, arguments), points)
        return by_points(compute, (self, arguments), points, size=size, axis=axis)

    def mean(self, x: "Numbers | None" = None) -> jax.Array:
        """The mean of a new run at each point, `(n,)`."""
        return self._at("_mean", x)

    def variance(self, x: "Numbers | None" = None) -> jax.Array:
        """The variance of a new run, `(n,)`, with noise and fitting uncertainty."""
        return self._at("_variance", x)

    def quantile(self, x: "Numbers | None" = None, q: "Numbers | None" = None) -> jax.Array:
        """The quantile at level `q` in (0, 1): `(n,)`, or `(len(q), n)` for several levels."""
        x, levels = (None, as_levels(x)) if q is None else (x, as_levels(q))
        return self._at("quantile", x, to_device(levels), axis=levels.ndim)

    def exceedance(self, x: "Numbers | None" = None, threshold: "Numbers | None" = None) -> jax.Array:
        """P(Y > threshold): `(n,)`, or `(len(threshold), n)` for several thresholds."""
        x, threshold = (None, x) if threshold is None else (x, threshold)
        thresholds = as_list(threshold, "threshold")
        return self._at("exceedance", x, to_device(thresholds), axis=thresholds.ndim)

    def log_prob(self, x: "Numbers | None", y: Numbers) -> jax.Array:
        """The log density of the runs `y` at `x`, `(n,)`; a log mass where the law has an atom.

        That of several outputs is their joint one. With R runs at each point, `y` and the result have a first
        axis of R.
        """
        check_paired(x, y)
        (points, shape), outputs = self._locate(x), self._output_shape
        values = as_array(by_name(y, self._output_names, "y"), "y")
        wanted, given = shape + outputs, values.shape
        if np.prod(outputs) == 1 and given in (shape, (*shape, 1)):
            given = wanted
        if wanted not in (given, given[1:]):
            raise InputError(f"y must have shape {wanted}, one run a row of x, but has shape {given}")
        runs = values.reshape(-1, len(points), *outputs).swapaxes(0, 1)
        lead = given[: len(given) - len(wanted)]
        if x is None:
            return _log_prob(self, points, to_device(runs), lead + shape)
        return by_points(
            lambda model, rows, runs: _log_prob(model, rows, runs, (*lead, len(rows))),
            self,
            points,
            runs,
            size=runs.size // len(points),
            axis=len(lead),
        )

    def sample(self, key: Key, x: "Numbers | None" = None, *, num: int) -> jax.Array:
        """`(num, n)` new runs. Gradients flow to `x` and to the model."""
        (points, shape), key, outputs = self._locate(x), as_key(key), math.prod(self._output_shape)
        num = as_draws(num, len(points) * outputs)
        # Where padding changes the draws, it is done under a trace too, so that a key always gives the same ones.
        if x is None or (self._draws_extend and extends(key) and is_traced(self, key, points, results=True)):
            return self._draw(key, points, num, shape)
        full = padded_counts(shape, num * outputs, coarse=True)
        return trimmed(self._draw(key, padded(points, full[0]), num, full), shape, axis=1)

    def distribution(self, x: "Numbers | None" = None) -> Distribution:
        """The law at each point as a TensorFlow Probability distribution with batch shape `(n,)`."""
        return self._distribution(*self._locate(x))

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def unflatten(result: jax.Array, axis: int, shape: Shape) -> jax.Array:
    """Give the points' axis of `result` the grid's `shape`."""
    return result.reshape(result.shape[:axis] + shape + result.shape[axis + 1 :])


def for_each(
    law: Predictive, function: Callable[[Predictive, jax.Array], jax.Array], rows: jax.Array
) -> jax.Array:
    """`function(law, row)` for each of `rows`, as many at once as the law's size leaves room for."""
    size = max(leaf.size for leaf in jax.tree.leaves(law))
    return map_blocks(jax.vmap(lambda row: function(law, row)), rows, size=max(2**18 // size, 1))


def whole_law(model: Emulator, points: jax.Array, shape: Shape) -> Predictive:
    """The laws at all the points, built in blocks, with `shape` in place of the points' axis."""
    if len(shape) != 1 or is_traced(model, points, results=True):
        return _whole_law(model, points, shape)[0]
    full = padded_counts(shape, math.prod(model._output_shape))
    law, varying = _whole_law(model, padded(points, full[0]), full)
    leaves, structure = jax.tree.flatten(law)
    return structure.unflatten(trimmed(a, shape) if i in varying else a for i, a in enumerate(leaves))


@kernel("shape")
def _whole_law(model: Emulator, points: jax.Array, shape: Shape) -> tuple[Predictive, dict[int, None]]:
    """The laws, and as keys the numbers of the leaves that have an axis of points."""
    model = model._prepared()
    shared, structure = jax.tree.flatten(model._predictive(points[:1]))
    pair = jax.tree.leaves(jax.eval_shape(model._predictive, jnp.tile(points[:1], (2, 1))))
    # An array that is the same for all points, such as a table, has the same shape for one point as for two.
    varying = [i for i, leaf in enumerate(shared) if leaf.shape != pair[i].shape]

    def block(rows: jax.Array) -> dict[int, jax.Array]:
        leaves = jax.tree.leaves(model._predictive(rows))
        return {i: leaves[i] for i in varying}

    found = map_blocks(block, points, size=model._block_size)
    leaves = (unflatten(found[i], 0, shape) if i in found else a for i, a in enumerate(shared))
    return structure.unflatten(leaves), dict.fromkeys(varying)


@kernel("method", "axis", "shape")
def _blockwise(
    model: Emulator, points: jax.Array, arguments: tuple[jax.Array, ...], method: str, axis: int, shape: Shape
) -> jax.Array:
    def block(rows: jax.Array) -> jax.Array:
        return getattr(model, method)(rows, *arguments)

    return unflatten(map_blocks(block, points, size=model._block_size, axis=axis), axis, shape)


@kernel("method", "shape")
def _of_laws(model: Emulator, points: jax.Array, values: jax.Array, method: str, shape: Shape) -> jax.Array:
    model = model._prepared()

    def block(rows: jax.Array) -> jax.Array:
        return for_each(model._predictive(rows), lambda law, v: getattr(law, method)(v), values.reshape(-1))

    result = map_blocks(block, points, size=model._block_size, axis=1)
    return result.reshape(values.shape + shape + result.shape[2:])


@kernel("shape")
def _log_prob(model: Emulator, points: jax.Array, values: jax.Array, shape: Shape) -> jax.Array:
    model, rows = model._prepared(), (points, values)
    logs = map_blocks(
        lambda r: model._log_prob(r[0], r[1].swapaxes(0, 1)), rows, size=model._block_size, axis=1
    )
    return logs.reshape(shape)


@kernel("num", "shape")
def _sample(model: Emulator, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
    return unflatten(model._sample(key, points, num), 1, shape)
