"""A fitted model as scores, figures, analyses and the command see it. They use no model's private parts."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import Names, as_array, column_names
from jaxemu._inputs.columns import Columns, by_name, find_column
from jaxemu._inputs.joint import Inputs, InputsLike, inputs_for, same_laws
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import Data, is_traced, on_host
from jaxemu._types import Numbers, Shape
from jaxemu_kernels.staging import kernel

from .emulator import Emulator
from .field import RandomField
from .predictive import Predictive
from .sampled import Sampled

T = TypeVar("T")


class View(eqx.Module):
    """What any `Emulator` can tell about itself. Making one refuses anything else."""

    model: Emulator

    def __init__(self, model: object) -> None:
        if not isinstance(model, Emulator):
            raise InputError(
                f"model must be a fitted emulator, such as fit_hetgp gives, not {type(model).__name__}"
            )
        self.model = model

    @property
    def columns(self) -> Columns:
        return self.model._columns

    @property
    def inputs(self) -> Inputs | None:
        """The inputs' laws, if the model was fitted with them."""
        return self.columns.inputs

    def read_inputs(self, inputs: "InputsLike | None") -> Inputs:
        """A caller's `inputs`, or else the model's own, in the model's order of columns and of levels.

        `joint.from_normal(result, noise, view.columns)` then gives the points that `laws` takes.
        """
        return inputs_for(self.columns, inputs)

    @property
    def output_shape(self) -> Shape:
        return self.model._output_shape

    @property
    def output_names(self) -> Names:
        return self.model._output_names

    @property
    def output_weights(self) -> jax.Array | None:
        """Each output's share of the domain's measure, if the outputs are values of a curve or field."""
        return self.model._output_weights

    @property
    def output_labels(self) -> tuple[str, ...]:
        """The outputs' names, or `y1`, `y2`, ... where there are none, or `y` for a single output."""
        shape = self.output_shape
        return self.output_names or (tuple(f"y{i + 1}" for i in range(shape[0])) if shape else ("y",))

    def output_index(self, output: object) -> int:
        """The place among the flattened outputs of the one that a caller names or counts."""
        count = int(np.prod(self.output_shape))
        if isinstance(output, str):
            return find_column(self.output_labels, output, "the model's output")
        if not isinstance(output, int | np.integer) or not -count <= output < count:
            raise InputError(f"output must be a name or an index below {count}, not {output!r}")
        return int(output) % count

    @property
    def logarithmic(self) -> bool:
        """Whether the model was fitted to the output's logarithm."""
        return self.model._logarithmic

    @property
    def block_size(self) -> int:
        """How many points to hand to `laws` at once."""
        return self.model._block_size

    def locate(self, x: "Numbers | None", name: str = "x") -> jax.Array:
        """A caller's points, checked, as the `(n, d)` standardised points that `laws` and `draw` take."""
        return self.model._locate(x, name)[0]

    def shape(self, x: "Numbers | None") -> Shape:
        """The shape that a caller's points have in a result: `(n,)`, or that of the model's grid without `x`."""
        return self.model._locate(x)[1]

    @property
    def points_last(self) -> bool:
        """Whether the outputs are realisations of one field, which public results put before the points."""
        return self.model._points_last

    def prepared(self) -> "View":
        """A view with the same `laws` that is quicker to ask many times. Call this inside a kernel."""
        return View(self.model._prepared())

    def plausible(self, key: jax.Array | None) -> "View":
        """One simulator that the data allow, without the fit's own uncertainty; the best estimate for `None`."""
        return View(self.model._plausible(key))

    def drawn(self, key: jax.Array | None) -> "View":
        """`plausible`, as a kernel of its own.

        Drawing a simulator takes several times as long to compile as evaluating one, so the analyses share this.
        """
        found = _draw(self, key)
        arrays = jax.tree.leaves(self) + found.new
        return jax.tree.unflatten(found.structure, [arrays[i] for i in found.places])

    @property
    def uncertain(self) -> bool:
        """Whether the model has uncertainty of its own, so that `plausible` depends on its key."""
        found = []
        jax.eval_shape(lambda m: found.append(m._plausible(jax.random.key(0)) is not m), self.model)
        return found[0]

    def expands_in(self, inputs: Inputs) -> bool:
        """Whether the plausible simulators have an `expansion` that is orthonormal under these inputs."""
        if self.inputs is None or inputs.copula is not None or not same_laws(inputs, self.inputs):
            return False
        return jax.eval_shape(lambda m: m._plausible(None)._expansion(), self.model) is not None

    def expansion(self) -> tuple[jax.Array, jax.Array, jax.Array] | None:
        """Which inputs each term holds, `(terms, d)`; the `(terms, ...)` coefficients; and the mean noise variance."""
        return self.model._expansion()

    @property
    def is_sampled(self) -> bool:
        """Whether the statistics are those of a fixed sample of draws, which every call makes anew."""
        return hasattr(self.model, "_tabulated")

    def with_fixed_draws(self, draws: jax.Array | None = None) -> tuple[Emulator, jax.Array]:
        """If `is_sampled`: a model with the same statistics that keeps its sample, and that sample.

        `draws` are those of an earlier call, and save making them.
        """
        sampled = self.model._tabulated(draws)  # pyright: ignore[reportAttributeAccessIssue]
        return sampled, sampled._draws

    def laws(self, points: jax.Array) -> Predictive:
        """The laws of a new run, with batch shape `(n, *output_shape)`. Call this inside a kernel."""
        return self.model._predictive(points)

    def moments(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of `laws`, which a prepared field knows without its sample."""
        if isinstance(self.model, Sampled):
            return self.model.field._mean_and_variance(points)
        law = self.laws(points)
        return law.mean(), law.variance()

    @property
    def locates(self) -> bool:
        """Whether `locate` does more than `columns` would, as on a NURBS shape, whose points are parameters."""
        return type(self.model)._locate is not Emulator._locate

    @property
    def latent_dimension(self) -> int:
        """For a field whose `laws` are those of a fixed sample, its number of latent variables; otherwise zero."""
        model = self.model
        return model.law.dimension if isinstance(model, RandomField) and model._is_sampled else 0

    def laws_given(self, points: jax.Array, noise: jax.Array) -> Predictive:
        """A field's laws at each point given that row of `noise`, `(n, latent_dimension)` standard normals."""
        assert isinstance(self.model, RandomField)
        return self.model._given(points, noise)

    def training_latent(self) -> jax.Array:
        """The `(R, r)` latent vectors of the trajectories that a field was fitted to."""
        return self.model._training_latent()  # pyright: ignore[reportAttributeAccessIssue]

    def draw(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        """`(num, n, *output_shape)` new runs."""
        return self.model._sample(key, points, num)

    def outputs_last(self, values: T) -> T | np.ndarray:
        """A public result, or values in its shape, with the outputs after the points."""
        array = np.asarray(values) if self.model._points_last else None
        return values if array is None or array.ndim < 2 else array.swapaxes(-1, -2)

    def observed(self, y: "Numbers | None", shape: Shape, name: str = "y") -> Data:
        """`(R, *shape)` outputs, which may be NaN, from values of that shape or from several rows of them.

        A frame's columns are matched by name to the model's several outputs.
        """
        if len(column_names(y) or ()) > 1:
            y = by_name(y, self.output_names, name)
        values = as_array(y, name, missing=True)
        if values.shape == (*shape, 1):
            values = values[..., 0]
        if shape not in (values.shape, values.shape[1:]):
            raise InputError(
                f"{name} must have the predictions' shape {shape}, or rows of that shape, but has {values.shape}"
            )
        if isinstance(values, np.ndarray) and np.isnan(values).all():
            raise InputError(f"{name} has no values: all are NaN")
        return values.reshape(-1, *shape)


def shared_work(model: object) -> int:
    """The cost of the work at one point that all its plausible simulators share, which its parts may declare.

    The whole prediction of an ordinary model costs about 8.
    """
    parts = jax.tree.leaves(model, is_leaf=lambda node: hasattr(type(node), "shared_work"))
    return sum(getattr(part, "shared_work", 0) for part in parts)


def map_keys(function: Callable[[jax.Array], T], keys: jax.Array, model: object) -> T:
    """`lax.map` under a trace, and otherwise a loop that reuses the kernels in `function` and waits only once.

    `function` asks a plausible simulator of `model` about the same points for every key. Where the model has
    `shared_work`, several keys are taken at once, so that it is done once for them.
    """
    if is_traced(keys, results=True):
        return jax.lax.map(function, keys)
    if not shared_work(model):
        results = on_host([function(keys[i]) for i in range(len(keys))])
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
    size = 8 if len(keys) <= 32 else 32
    batches = np.resize(np.arange(len(keys)), (-(-len(keys) // size), size))
    with one_blas_thread():
        results = on_host([jax.vmap(function)(keys[batch]) for batch in batches])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(keys)], *results)


class _Drawn(eqx.Module):
    """A plausible simulator without the arrays that it shares with its model, which a kernel would copy."""

    new: list[jax.Array]
    places: tuple[int, ...] = eqx.field(static=True)
    """Where each of its leaves stands among the model's leaves followed by `new`."""
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)  # pyright: ignore[reportInvalidTypeForm]


@kernel()
def _draw(view: View, key: jax.Array | None) -> _Drawn:
    own = jax.tree.leaves(view)
    leaves, structure = jax.tree.flatten(view.plausible(key))
    known = {id(leaf): i for i, leaf in enumerate(own)}
    new = [leaf for leaf in leaves if id(leaf) not in known]
    known |= {id(leaf): len(own) + i for i, leaf in enumerate(new)}
    return _Drawn(new, tuple(known[id(leaf)] for leaf in leaves), structure)
