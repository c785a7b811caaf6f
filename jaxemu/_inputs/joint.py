"""`Inputs`, the joint law of a simulator's inputs. Every argument called `inputs` is read by `as_inputs`."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._saved import saved
from jaxemu._staging.padding import by_points, extends, padded_counts, trimmed
from jaxemu._staging.tracing import Data, float_type, is_traced, to_device
from jaxemu._types import Distribution, Key, Numbers
from jaxemu_kernels.staging import kernel

from .categories import level_positions
from .checks import Names, as_array, as_count, as_key
from .columns import Columns, find_column
from .copulas import Copula, gaussian_copula
from .marginals import InputLaw, Levels
from .reading import is_distribution, named, read_law

if TYPE_CHECKING:
    import pandas as pd


class Bounds(Protocol):
    """A `domains.Box`."""

    @property
    def lower(self) -> Data: ...
    @property
    def upper(self) -> Data: ...


InputsLike: TypeAlias = "Inputs | Mapping[str, Distribution] | Sequence[Distribution] | Bounds"

MAX_VALUES = 2**30


@saved("inputs")
class Inputs(eqx.Module):
    """The names, laws and dependence of a simulator's inputs.

    Args:
        laws: A dict from each name to its law, a list of laws, or a `domains.Box`. A law is a distribution of TFP
            or SciPy, continuous or discrete; two numbers, for a uniform law; a list of categories; or a dict from
            categories to their chances. Numbers in place of categories give a discrete input.
        correlation: That of a Gaussian copula: a matrix, or a dict from pairs of names to numbers.

    In an array of points, a category is its position in its list.

    >>> import jax, jaxemu as je
    >>> from scipy import stats
    >>> laws = {"modulus": stats.lognorm(0.1, scale=2e11), "load": (1.0, 2.0), "soil": ["clay", "sand"]}
    >>> inputs = je.Inputs(laws, correlation={("modulus", "load"): 0.5})
    >>> inputs.frame(inputs.sample(jax.random.key(0), num=4)).shape
    (4, 3)
    """

    laws: tuple[InputLaw, ...]
    """Each input's own law, in a form that is private."""
    copula: Copula | None
    """The dependence, in a form that is private; `None` for independent inputs."""
    _names: Names = eqx.field(static=True)

    def __init__(self, laws: InputsLike, correlation: "Numbers | Mapping | None" = None) -> None:
        self.copula, self._names = None, None
        if isinstance(laws, Inputs):
            self.laws, self.copula, self._names = laws.laws, laws.copula, laws._names
        elif _is_box(laws):
            bounds = (laws.lower, laws.upper)
            lower, upper = bounds if is_traced(bounds) else np.asarray(jax.device_get(bounds), float)
            self.laws = tuple(named("uniform", a, b - a) for a, b in zip(lower, upper, strict=True))
        elif isinstance(laws, Mapping):
            self._names = tuple(map(str, laws))
            self.laws = tuple(read_law(law, f"inputs[{name!r}]") for name, law in laws.items())
        elif hasattr(laws, "columns"):
            raise InputError("inputs is a table, not laws; Inputs.from_data(table) learns laws from it")
        else:
            listed = laws if isinstance(laws, list | tuple) else [laws]
            self.laws = tuple(read_law(law, f"inputs[{i}]") for i, law in enumerate(listed))
        if not self.laws:
            raise InputError("inputs has 0 law(s); give one a column")
        if correlation is not None:
            self.copula = gaussian_copula(correlation, self.names)

    @staticmethod
    def from_data(table: Numbers) -> "Inputs":
        """Laws and a vine copula, estimated from `(n, d)` values that the inputs took together.

        Text and pandas categories give categorical inputs, and a few repeated numbers a discrete one. It warns
        where the vine misses how two inputs depend on each other.
        """
        from .learning import from_data

        return from_data(table)

    @property
    def dimension(self) -> int:
        return len(self.laws)

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, or `x1`, `x2`, ... where none were given."""
        return self._names or tuple(f"x{i + 1}" for i in range(self.dimension))

    @property
    def kinds(self) -> tuple[str, ...]:
        """For each input, `"continuous"`, `"discrete"` or `"categorical"`."""
        return tuple(law.kind for law in self.laws)

    @property
    def levels(self) -> tuple[Levels, ...]:
        """For each input, its categories, or `None` if it is a number."""
        return tuple(law.levels for law in self.laws)

    def sample(self, key: Key, *, num: int) -> jax.Array:
        """`(num, d)` independent draws. Gradients flow to the parameters of continuous laws."""
        key, num = as_key(key), as_size(num, self)
        if is_traced(self, key, results=True) or not extends(key):
            return _sample(self, key, num)
        return trimmed(_sample(self, key, *padded_counts([num], self.dimension)), [num])

    def from_normal(self, noise: Numbers) -> jax.Array:
        """The points that independent standard normal variables stand for. Both are `(..., d)`."""
        noise = to_device(as_array(noise, "noise"))
        if noise.shape[-1:] != (self.dimension,):
            raise InputError(f"noise must have {self.dimension} entries on its last axis, not {noise.shape}")
        if noise.ndim != 2:
            return from_normal(self, noise)
        return by_points(from_normal, self, noise, size=self.dimension)

    def to_normal(self, x: Numbers) -> jax.Array:
        """The inverse of `from_normal`, `(n, d)`. A discrete value goes to the middle of its probability."""
        columns = anchored_columns(self)
        return by_points(
            lambda both, rows: to_normal(both[0], rows, both[1]),
            (self, columns),
            columns.read(x),
            size=self.dimension,
        )

    def frame(self, x: Numbers) -> "pd.DataFrame":
        """`(n, d)` points as a pandas frame, with the inputs' names and the categories' labels."""
        columns = Columns.plain(self.dimension, self._names).described(inputs=self)
        return columns.frame(np.asarray(columns.numbers(x), float))

    def __repr__(self) -> str:
        if is_traced(self) or any(np.ndim(law.anchor) != 1 for law in self.laws):
            return f"Inputs({', '.join(self.names)})"
        width = max(map(len, self.names))
        rows = [
            f"  {name:<{width}}  {_in_words(law)}" for name, law in zip(self.names, self.laws, strict=True)
        ]
        joined = type(self.copula).__name__.removesuffix("Copula").replace("Vine", "vine")
        title = "independent" if self.copula is None else f"joined by a {joined} copula"
        return "\n".join([f"Inputs, {title}", *rows])


def _in_words(law: InputLaw) -> str:
    if law.kind != "continuous":
        values, chances = map(np.asarray, law.atoms)
        labels = [law.levels[round(v)] if law.levels else f"{v:g}" for v in values[:6]]
        listed = ", ".join(f"{label} ({chance:.3g})" for label, chance in zip(labels, chances, strict=False))
        return f"{law.kind:<11}  {listed}{', ...' if len(values) > 6 else ''}"
    scores = to_device([[-1.6448536], [0.0], [1.6448536]])
    low, median, high = np.asarray(from_normal(Inputs([law]), scores))[:, 0]
    family = "continuous" if law.family.endswith("bounded") else law.family
    return f"{family:<11}  median {median:.4g}, 90% from {low:.4g} to {high:.4g}"


def _is_box(value: object) -> TypeGuard[Bounds]:
    return hasattr(value, "lower") and hasattr(value, "upper") and not isinstance(value, str)


def are_laws(value: object) -> bool:
    """Whether an argument that takes either laws or rows of points holds laws."""
    if isinstance(value, list | tuple):
        return any(is_distribution(item) or isinstance(item, Mapping) for item in value)
    table = hasattr(value, "columns")
    return not table and (isinstance(value, Inputs | Mapping) or is_distribution(value) or _is_box(value))


def as_inputs(inputs: InputsLike, dimension: int | None = None, names: Names = None) -> Inputs:
    """Whatever a caller gives as `inputs`, for `dimension` columns. Named laws are put in the order of `names`."""
    if isinstance(inputs, Mapping) and names:
        given = list(inputs.values())
        inputs = {name: given[find_column(tuple(map(str, inputs)), name, "inputs")] for name in names}
    result = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if names and result._names and names != result._names:
        order = [find_column(result._names, name, "inputs") for name in names]
        copula = None if result.copula is None else result.copula.select(order)
        result = assemble([result.laws[i] for i in order], copula, names)
    if dimension not in (None, result.dimension):
        raise InputError(f"inputs has {result.dimension} law(s) for {dimension} column(s); give one a column")
    return assemble(result.laws, result.copula, names) if names and not result._names else result


def given_names(inputs: Inputs) -> Names:
    """The names that the caller gave, if any."""
    return inputs._names


def assemble(laws: Sequence[InputLaw], copula: Copula | None, names: Names) -> Inputs:
    result = copy.copy(Inputs(list(laws)))
    object.__setattr__(result, "copula", copula)
    object.__setattr__(result, "_names", names)
    return result


def inputs_for(columns: Columns, inputs: "InputsLike | None" = None) -> Inputs:
    """The caller's `inputs`, or else those that a model keeps, in the order and the levels of its `columns`."""
    if inputs is None:
        if columns.inputs is None:
            raise InputError(
                "inputs is needed, since this model was fitted without the inputs' laws; pass a jaxemu.Inputs, "
                "or Inputs.from_data(x)"
            )
        return columns.inputs
    result = as_inputs(inputs, columns.dimension, columns.names)
    laws = list(result.laws)
    for i, levels in columns.categorical.items():
        law, where = laws[i], f"inputs[{columns.labels[i]!r}]"
        if law.kind == "continuous":
            raise InputError(f"{where} is continuous, but the model has the categories {list(levels)} there")
        if law.levels != levels:
            values = np.asarray(law.atoms[0])
            labels = np.array(law.levels, object)[values.round().astype(int)] if law.levels else values
            laws[i] = law.relabelled(level_positions(labels, levels, where, labelled=True), levels)
    return assemble(laws, result.copula, result._names)


def spanning_inputs(columns: Columns) -> Inputs:
    """Independent laws that are uniform over the range, the whole numbers or the levels in a model's data."""
    if columns.extent is None or is_traced(columns):
        raise InputError("inputs is needed, since this model does not know its inputs' laws or their range")
    laws = []
    for i, (lower, upper) in enumerate(columns.restore(np.asarray(columns.extent, float)).T):
        if i in columns.categorical:
            laws.append(read_law(list(columns.categorical[i]), "inputs"))
        elif lower == upper:
            laws.append(read_law([lower], "inputs"))
        elif columns.whole[i] and upper - lower < 2**16:
            laws.append(read_law(range(round(lower), round(upper) + 1), "inputs"))
        else:
            laws.append(named("uniform", lower, upper - lower))
    return assemble(laws, None, columns.names)


def same_laws(first: Inputs, second: Inputs) -> bool:
    """Whether two known laws agree, up to the rounding that a model's copy has had."""
    trees = [(inputs.laws, inputs.copula) for inputs in (first, second)]
    if first is second or is_traced(trees):
        return first is second
    (ours, shape), (theirs, other) = map(jax.tree.flatten, trees)
    return shape == other and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-30)
        for a, b in zip(ours, theirs, strict=True)
    )


def as_size(num: object, inputs: Inputs) -> int:
    """How many points to draw."""
    count = as_count(num, "num")
    check_limit(count * inputs.dimension, MAX_VALUES, "num times the number of inputs", "work in parts")
    return count


def anchored_columns(inputs: Inputs) -> Columns:
    """Columns that measure each input from its law's anchor, in the user's units."""
    anchors = [law.anchor if is_traced(law.anchor) else np.asarray(law.anchor, float) for law in inputs.laws]
    origin = (jnp if is_traced(anchors) else np).stack(anchors).sum(axis=1)
    return Columns.of(origin, np.ones(len(origin)), inputs._names).described(inputs=inputs)


# In the maps below, points are in the user's units, or with `columns` in that model's standardised ones. Going
# straight to those keeps the digits of an input such as 1e7 + [0, 1] in float32.


def _frames(inputs: Inputs, columns: Columns | None) -> tuple[jax.Array, jax.Array]:
    """The `(1, d)` anchors as seen from the columns' origin, and the columns' scale."""
    coarse, fine = jnp.stack([law.anchor for law in inputs.laws], axis=1)
    if columns is None:
        return (coarse + fine)[None], jnp.ones_like(coarse)[None]
    return ((coarse - columns.coarse_origin) + (fine - columns.fine_origin))[None], columns.scale[None]


@kernel()
def from_scores(
    inputs: Inputs, scores: jax.Array, columns: Columns | None = None, levels: jax.Array | None = None
) -> jax.Array:
    """`(n, d)` points from each input's own normal score, whose probabilities are `levels` if those are known."""
    # Laws of one form are mapped together, so that the compiled code does not grow with their number.
    groups: dict[object, list[int]] = {}
    for i, law in enumerate(inputs.laws):
        groups.setdefault((jax.tree.structure(law), *map(np.shape, jax.tree.leaves(law))), []).append(i)
    parts = []
    for group in map(np.array, groups.values()):
        laws = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(inputs.laws[i] for i in group))
        own = (
            (scores, levels)
            if len(groups) == 1
            else jax.tree.map(lambda a, i=group: a[:, i], (scores, levels))
        )
        parts.append(jax.vmap(InputLaw.offsets, (0, 1, 1), 1)(laws, *own))  # pyright: ignore
    order = np.argsort(np.concatenate(list(groups.values())))
    offsets = parts[0] if len(parts) == 1 else jnp.concatenate(parts, axis=1)[:, order]
    anchors, scale = _frames(inputs, columns)
    return (anchors + offsets) / scale


@kernel()
def to_scores(inputs: Inputs, points: jax.Array, columns: Columns | None = None) -> jax.Array:
    """The inverse of `from_scores`."""
    anchors, scale = _frames(inputs, columns)
    offsets = points * scale - anchors
    return jnp.stack([law.scores(offsets[:, i]) for i, law in enumerate(inputs.laws)], axis=1)


@kernel()
def from_normal(inputs: Inputs, noise: jax.Array, columns: Columns | None = None) -> jax.Array:
    """`(..., d)` points from independent standard normal variables."""
    scores = noise.reshape(-1, noise.shape[-1])
    scores = scores if inputs.copula is None else inputs.copula.scores(scores)
    return from_scores(inputs, scores, columns).reshape(noise.shape)


@kernel()
def to_normal(inputs: Inputs, points: jax.Array, columns: Columns | None = None) -> jax.Array:
    """The inverse of `from_normal`."""
    scores = to_scores(inputs, points.reshape(-1, points.shape[-1]), columns)
    return (scores if inputs.copula is None else inputs.copula.noise(scores)).reshape(points.shape)


@kernel("num")
def _sample(inputs: Inputs, key: jax.Array, num: int) -> jax.Array:
    return from_normal(inputs, jax.random.normal(key, (num, inputs.dimension), float_type()))
