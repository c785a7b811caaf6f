"""The law of one input, as arrays: an increasing map of a standard normal score."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxemu._errors import InputError
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace
from jaxemu_kernels.geometry.interpolation import cubic

from .checks import Names, column_label

Scalar = float | Data
Levels = tuple[str, ...] | None

KNOTS = 1025
# The normal score given to the very end of a law's range. Its tail has a probability of 6e-16.
_EDGE = 8.0


@saved("inputs.law")
class InputLaw(eqx.Module):
    """`origin + scale * U`, where U follows the standard form of `family` with these `shapes`.

    The standard uniform, beta and `"bounded"` laws lie on [-1, 1]. A continuous law of no named family is
    `"bounded"` or `"unbounded"`. A `"discrete"` law has `atoms`, and so has a `"categorical"` one, whose values
    are positions in `levels`. Parameters read as floats unless they are traced.
    """

    # Values are computed as offsets from an anchor, which is an end of the range where there is one. Quantiles
    # that crowd there keep their relative precision, and so does a range such as 1e7 + [0, 1] in float32.

    family: str = eqx.field(static=True)
    support: tuple[float, float] = eqx.field(static=True)
    """Of U."""
    reach: float = eqx.field(static=True)
    """The largest normal score that `table` resolves."""
    levels: Levels = eqx.field(static=True)
    anchor: Data
    """`(2,)`: a float32 number and a remainder."""
    _shift: Data
    """From the anchor to the origin."""
    _scale: Data
    _shapes: tuple[Data, ...]
    _table: Data | None
    """Offsets over the scale and their slopes at even normal scores, or the atoms' values and chances."""

    def __init__(
        self,
        family: str,
        origin: Scalar,
        scale: Scalar,
        shapes: Sequence[Scalar] = (),
        support: tuple[float, float] = (-np.inf, np.inf),
        *,
        anchor: Scalar | None = None,
        table: Data | None = None,
        reach: float = 7.0,
        levels: Levels = None,
    ) -> None:
        anchor = origin if anchor is None else anchor
        self.family, self.support, self.reach, self.levels = family, support, reach, levels
        self.anchor, self._shift, self._scale = split(anchor), _leaf(origin - anchor), _leaf(scale)
        self._shapes, self._table = tuple(map(_leaf, shapes)), table

    @property
    def origin(self) -> Scalar:
        if is_traced(self.anchor, self._shift):
            return self.anchor.sum() + self._shift
        return float(np.asarray(self.anchor, float).sum()) + float(self._shift)

    @property
    def scale(self) -> Scalar:
        return _number(self._scale)

    @property
    def shapes(self) -> tuple[Scalar, ...]:
        return tuple(map(_number, self._shapes))

    @property
    def kind(self) -> str:
        return self.family if self.family in ("discrete", "categorical") else "continuous"

    @property
    def tabulated(self) -> bool:
        """Whether this is a continuous law whose quantiles have no closed form."""
        return self.kind == "continuous" and self._table is not None

    @property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Normal scores, the quantiles of U there, and slopes that keep a cubic through them increasing."""
        if is_traced(self._table):
            raise InputError("the parameters of this input law cannot be traced here; build it outside jit")
        values, slopes = np.asarray(self._table, float)
        return np.linspace(-self.reach, self.reach, KNOTS), values - float(self._shift) / self.scale, slopes

    @property
    def atoms(self) -> tuple[Data, Data]:
        """The values of a discrete or categorical input, in the user's units, and their chances."""
        assert self._table is not None
        table = self._table if is_traced(self._table) else np.asarray(self._table, float)
        return table[0], table[1]

    def relabelled(self, values: np.ndarray, levels: Levels) -> "InputLaw":
        """A categorical law with the same chances, whose atoms are these positions in `levels`."""
        table = namespace(self._table).stack([values.astype(float), self.atoms[1]])
        return InputLaw("categorical", 0.0, 1.0, table=table, levels=levels)

    # The rest are pure functions of `(n,)` arrays, to be called inside a kernel.

    def offsets(self, scores: jax.Array, levels: jax.Array | None = None) -> jax.Array:
        """The values at normal scores, less the anchor. `levels` are the scores' probabilities, if known."""
        scale = jnp.asarray(self._scale)
        if self.family == "uniform":
            return 2 * scale * (ndtr(scores) if levels is None else levels)
        if self.family == "normal":
            return scale * scores
        if self.family == "lognormal":
            return scale * jnp.exp(self._shapes[0] * scores)
        table = jnp.asarray(self._table)
        if not self.tabulated:
            return table[0, jnp.searchsorted(self._cuts()[1:-1], scores)]
        lower, upper = (end + self._shift / scale for end in self.support)
        return scale * jnp.clip(self._curve(scores), lower, upper)

    def scores(self, offsets: jax.Array) -> jax.Array:
        """The inverse of `offsets`. An atom gets the score of the middle of its probability."""
        tiny = jnp.finfo(offsets.dtype).tiny
        if self.family == "uniform":
            level = offsets / (2 * self._scale)
            return _score(level, 1 - level)
        if self.family == "normal":
            return offsets / self._scale
        if self.family == "lognormal":
            return jnp.log(jnp.maximum(offsets / self._scale, tiny)) / self._shapes[0]
        if not self.tabulated:
            lower, upper = self.cell(offsets)
            return _score((ndtr(lower) + ndtr(upper)) / 2, (ndtr(-lower) + ndtr(-upper)) / 2)
        target, knots = offsets / self._scale, self._knots(offsets.dtype)
        cell = jnp.searchsorted(jnp.asarray(self._table)[0], target)
        ends = jnp.pad(knots, 1, constant_values=((-_EDGE, _EDGE),))
        lower, upper = ends[cell], ends[cell + 1]

        def newton(_: object, scores: jax.Array) -> jax.Array:
            value, slope = jax.jvp(self._curve, (scores,), (jnp.ones_like(scores),))
            step = scores + (target - value) / jnp.maximum(slope, tiny**0.45)
            return jnp.where(step < lower, lower, jnp.where(step > upper, upper, step))

        return jax.lax.fori_loop(0, 4, newton, (lower + upper) / 2)

    def cell(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest normal score that give the atom nearest to each value."""
        atoms, cuts = jnp.asarray(self._table)[0], self._cuts()
        order = jnp.argsort(atoms)
        index = order[jnp.searchsorted((atoms[order][1:] + atoms[order][:-1]) / 2, values)]
        return cuts[index], cuts[index + 1]

    def _cuts(self) -> jax.Array:
        """The `(atoms + 1,)` scores between the atoms, with each tail summed from its own end."""
        chances = jnp.asarray(self._table)[1]
        below, above = jnp.cumsum(chances)[:-1], jnp.cumsum(chances[::-1])[::-1][1:]
        return jnp.pad(_score(below, above), 1, constant_values=((-_EDGE, _EDGE),))

    def _knots(self, dtype: np.dtype) -> jax.Array:
        return jnp.linspace(-self.reach, self.reach, KNOTS, dtype=dtype)

    def _curve(self, scores: jax.Array) -> jax.Array:
        table = jnp.asarray(self._table)
        return cubic(scores, self._knots(scores.dtype), table[0], table[1])


def _score(below: jax.Array, above: jax.Array) -> jax.Array:
    """The normal score with these probabilities on its two sides, from the smaller."""
    size = ndtri(jnp.maximum(jnp.where(below < above, below, above), 6.22e-16))
    return jnp.where(below < above, size, -size)


def split(value: Scalar) -> Data:
    """A number as a float32 number and a remainder. A derivative goes to the remainder."""
    if is_traced(value):
        coarse = jax.lax.stop_gradient(_leaf(value))
        return jnp.stack([coarse, _leaf(value) - coarse])
    coarse = float(np.float32(value)) if abs(value) < 1e38 else float(value)
    return np.array([coarse, float(value) - coarse])


def _leaf(value: Scalar) -> Data:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def _number(value: Data) -> Scalar:
    return value if is_traced(value) else float(value)


def check_support(
    points: np.ndarray, laws: Sequence[InputLaw], names: Names, place: Callable[[int], str]
) -> None:
    """Refuse `(n, d)` data that their laws cannot have produced. `place` puts a row's index in words."""
    for column, law in enumerate(laws):
        if is_traced(law.origin, law.scale):
            continue
        values = points[:, column]
        if law.kind == "continuous":
            lower, upper = (law.origin + law.scale * end for end in law.support)
            # Bounds and data are often rounded to float32 apart from each other.
            slack = 2e-7 * max((abs(end) for end in (lower, upper) if np.isfinite(end)), default=0)
            outside = (values < lower - slack) | (values > upper + slack)
            if law.family == "lognormal":
                outside |= values <= lower
            allowed = f"range from {lower:.6g} to {upper:.6g}"
        else:
            atoms = np.sort(np.asarray(law.atoms[0]))
            nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)]
            outside = np.abs(values - nearest) > 2e-7 * np.abs(nearest)
            allowed = "values " + ", ".join(f"{a:g}" for a in atoms[:8]) + (", ..." if len(atoms) > 8 else "")
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"x has {values[row]:.6g} in {place(row)}, {column_label(names, column)}, outside its input "
                f"law's {allowed}; correct the data or inputs"
            )
