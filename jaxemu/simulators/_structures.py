"""The two structures of Yi and Taflanidis under stochastic ground motion: an oscillator and a frame."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_key
from jaxemu._staging.tracing import Data, to_device
from jaxemu._types import Distribution, Key, Numbers
from jaxemu_kernels.physics.hysteresis import Chain, frequencies, peaks
from jaxemu_kernels.staging import kernel, map_blocks

from ._motion_laws import GRAVITY
from ._motions import DISTANCE, MAGNITUDE, Boore, GroundMotion, keyed_records, on_rows, row_keys
from ._ranges import Range, as_number, read_rows, set_number, uniform_laws

_BLOCK = 256

# The paper's Table 1: name, unit, the training domain, and the median and coefficient of variation for risk.
_MATERIALS = (
    *((f"fc{i}", "kPa", 17e3, 46.1e3, 28e3, 0.2) for i in (1, 2, 3)),
    *((f"ec{i}", "a strain", 0.0012, 0.0033, 0.002, 0.2) for i in (1, 2, 3)),
    ("Es", "kPa", 1.8e8, 2.3e8, 2e8, 0.05),
    ("fy", "kPa", 430e3, 700e3, 550e3, 0.1),
    ("hardening", "a ratio", 0.006, 0.017, 0.01, 0.2),
    ("damping", "a ratio, such as 0.05", 0.03, 0.082, 0.05, 0.2),
)
_STRUCTURE = tuple(Range(name, lower / 2, upper * 2, unit) for name, unit, lower, upper, *_ in _MATERIALS)

# One frame of three 6 m bays, 6 m from the next, in m, t and kN.
_HEIGHT, _COLUMNS, _COVER = 3.6, 4, 0.06
_SIDES = np.array([0.5, 0.5, 0.45])
_MASSES = np.array([88.0, 88.0, 77.0])
_STEEL = 0.005
"""The steel on each of a column's two faces, as a share of its section."""
_FIXITY = 0.5
"""A storey's stiffness over that with rigid beams: a half, where beams and columns are equally stiff."""
_FRAME_STEP = 0.005


def _storeys(structure: jax.Array) -> Chain:
    """Trilinear springs, from the section of a column when it is whole, cracked and yielding."""
    strength, strain = structure[:, 0:3].T, structure[:, 3:6].T
    modulus, yield_stress, hardening = (structure[None, :, i] for i in (6, 7, 8))
    side, mass = to_device(_SIDES[:, None]), to_device(_MASSES[:, None])
    load = to_device(GRAVITY * np.cumsum(_MASSES[::-1])[::-1, None] / _COLUMNS)
    concrete = 2 * strength / strain  # The initial slope of Hognestad's parabola.
    steel, depth, arm = _STEEL * side**2, side - _COVER, side - 2 * _COVER
    replaced = steel * modulus / concrete
    whole = side**4 / 12 + replaced * arm**2 / 2
    axis = (jnp.sqrt(4 * replaced**2 + 2 * replaced * side**2) - 2 * replaced) / side
    cracked = side * axis**3 / 3 + replaced * ((depth - axis) ** 2 + (axis - _COVER) ** 2)
    initial, secant = (
        _FIXITY * _COLUMNS * 12 * concrete * inertia / _HEIGHT**3 for inertia in (whole, cracked)
    )

    rupture = 620 * jnp.sqrt(strength / 1000)
    crack_moment = (rupture + load / side**2) * side**3 / 6
    yield_moment = steel * yield_stress * arm + load * side / 2 * (1 - load / (side**2 * strength))
    crack_shear, yield_shear = (2 * _COLUMNS * moment / _HEIGHT for moment in (crack_moment, yield_moment))
    crack_drift, yield_drift = crack_shear / initial, yield_shear / secant
    middle, last = (yield_shear - crack_shear) / (yield_drift - crack_drift), hardening * secant
    return Chain(
        mass=jnp.broadcast_to(mass, last.shape),
        linear=last,
        stiffness=jnp.stack([initial - middle, middle - last]),
        limit=jnp.stack([crack_drift, yield_drift]),
        damping=structure[:, 9],
    )


def _read_records(records: Numbers, dt: Any) -> tuple[Data, float]:
    array = as_array(records, "records")
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(
            f"records must have shape (n, steps), one record a row, but has shape {array.shape}; "
            "pass a single record as records[None, :]"
        )
    return array, as_number(dt, Range("dt", 1e-5, 0.1, "s"))


def _substeps(dt: float, longest: float) -> int:
    return math.ceil(dt / longest - 1e-6)


@dataclasses.dataclass(frozen=True)
class ShearFrame:
    """A three-storey reinforced-concrete frame under `motion`: `frame(key, x)` gives `(n, 6)` peak responses.

    The inputs are the ten of Yi and Taflanidis's Table 1, followed by those of `motion`; `names` lists them.
    The outputs are the three storeys' drift ratios and the three floors' absolute accelerations in m/s².
    The paper does not give its frame, and this shear building stands in for it.

    >>> import jax, jaxemu as je
    >>> frame = je.simulators.ShearFrame(je.simulators.Boore())
    >>> x = je.designs.latin_hypercube(jax.random.key(0), frame.inputs, num=8)
    >>> x.shape, frame(jax.random.key(1), x).shape
    ((8, 12), (8, 6))
    """

    motion: Any = dataclasses.field(default_factory=Boore)
    """A `Boore`, `Rezaeian` or `Vlachos` model."""

    outputs: ClassVar = tuple(f"{kind}{i}" for kind in ("drift", "acceleration") for i in (1, 2, 3))
    """The outputs' names."""

    def __post_init__(self) -> None:
        _check_motion(self.motion, GroundMotion, "Boore(), Rezaeian() or Vlachos()")

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return (*(column.name for column in _STRUCTURE), *self.motion.names)

    @property
    def inputs(self) -> tuple[Distribution, ...]:
        """Uniform laws on the domain in which to train an emulator, as frozen `scipy.stats` distributions."""
        return uniform_laws(row[2:4] for row in _MATERIALS) + self.motion.inputs

    @property
    def scenarios(self) -> tuple[Distribution, ...]:
        """Uniform laws on the 12 columns of a scenario: the structure's ten, magnitude and distance."""
        return uniform_laws(row[2:4] for row in _MATERIALS) + self.motion.scenarios

    @property
    def hazard(self) -> tuple[Distribution, ...]:
        """The laws of a scenario's 12 columns in the paper's risk assessment."""
        from scipy import stats

        laws = (stats.lognorm(math.sqrt(math.log1p(row[5] ** 2)), scale=row[4]) for row in _MATERIALS)
        return (*laws, *self.motion.hazard)

    def __call__(self, key: Key, x: Numbers) -> jax.Array:
        """`(n, 6)` peaks, each row under its own record."""
        rows = read_rows(x, _STRUCTURE + self.motion._ranges)
        return on_rows(functools.partial(_simulate, self), as_key(key), rows)

    def features(self, key: Key, scenarios: Numbers, *, num: int | None = None) -> jax.Array:
        """The frame's inputs drawn for `(n, 12)` scenarios: `(n, d)`, or `(num, n, d)` draws of each."""
        rows = read_rows(scenarios, (*_STRUCTURE, MAGNITUDE, DISTANCE), "scenarios")
        return _beside(to_device(rows[:, :10]), self.motion.features(key, rows[:, 10:], num=num))

    def periods(self, structure: Numbers) -> jax.Array:
        """The `(n, 3)` elastic periods in s, longest first, of `(n, 10)` structures."""
        return _periods(to_device(read_rows(structure, _STRUCTURE, "structure")))

    def respond(self, structure: Numbers, records: Numbers, *, dt: float) -> jax.Array:
        """The `(n, 6)` peaks under your own `(n, steps)` records in m/s², sampled every `dt` seconds.

        `structure` is `(n, 10)`, or `(1, 10)` for one frame under every record.
        """
        rows, (array, dt) = read_rows(structure, _STRUCTURE, "structure"), _read_records(records, dt)
        if len(rows) not in (1, len(array)):
            raise InputError(
                f"structure has {len(rows)} rows but records has {len(array)}; "
                "give one for each, or one for all"
            )
        return _respond(self, to_device(rows), to_device(array), dt)

    def _split(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rows[:, :10], rows[:, 10:]

    def _peaks(self, structure: jax.Array, records: jax.Array, dt: float) -> jax.Array:
        drift, acceleration = peaks(_storeys(structure), records.T, dt, _substeps(dt, _FRAME_STEP))
        return jnp.concatenate([drift / _HEIGHT, acceleration]).T


@dataclasses.dataclass(frozen=True, kw_only=True)
class Oscillator:
    """The bilinear oscillator of Yi and Taflanidis's section 4.2, under a point source of a given magnitude.

    `oscillator(key, magnitudes)` gives `(n, 2)`: peak displacement in m and absolute acceleration in m/s².

    >>> import jax, jaxemu as je
    >>> je.simulators.Oscillator()(jax.random.key(0), [5.5, 6.5, 7.5]).shape
    (3, 2)
    """

    period: float = 1.0
    """Elastic, in s. The paper gives none; with this one its magnitudes run from elastic to yielding."""
    damping: float = 0.03
    yield_displacement: float = 0.02
    """In m."""
    hardening: float = 0.3
    """The stiffness after yielding over that before."""
    distance: float = 20.0
    """In km."""
    motion: Any = dataclasses.field(default_factory=Boore)
    """A `Boore` model."""

    names: ClassVar = ("magnitude",)
    """The input's name."""
    outputs: ClassVar = ("displacement", "acceleration")
    """The outputs' names."""

    def __post_init__(self) -> None:
        set_number(self, Range("period", 0.01, 100, "s"))
        set_number(self, Range("damping", 0, 1, "a ratio, such as 0.03"))
        set_number(self, Range("yield_displacement", 1e-6, 1e6, "m"))
        set_number(self, Range("hardening", 0, 1, "a ratio"))
        set_number(self, DISTANCE)
        _check_motion(self.motion, Boore, "Boore()")

    @property
    def inputs(self) -> tuple[Distribution, ...]:
        """The uniform law of the paper's magnitudes, as a frozen `scipy.stats` distribution."""
        return uniform_laws([(5.5, 7.5)])

    def __call__(self, key: Key, x: Numbers) -> jax.Array:
        """`(n, 2)` peaks, each row under its own record."""
        return on_rows(functools.partial(_simulate, self), as_key(key), read_rows(x, [MAGNITUDE]))

    def respond(self, records: Numbers, *, dt: float) -> jax.Array:
        """The `(n, 2)` peaks under your own `(n, steps)` records in m/s², sampled every `dt` seconds."""
        array, dt = _read_records(records, dt)
        return _respond(self, to_device(np.zeros((1, 0))), to_device(array), dt)

    def _split(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rows[:, :0], jnp.pad(rows, ((0, 0), (0, 1)), constant_values=self.distance)

    def _peaks(self, structure: jax.Array, records: jax.Array, dt: float) -> jax.Array:
        one, elastic = jnp.ones((1, len(records)), records.dtype), (2 * math.pi / self.period) ** 2
        chain = Chain(
            mass=one,
            linear=self.hardening * elastic * one,
            stiffness=(1 - self.hardening) * elastic * one[None],
            limit=self.yield_displacement * one[None],
            damping=self.damping * one[0],
        )
        return jnp.concatenate(peaks(chain, records.T, dt, _substeps(dt, min(self.period / 100, 0.005)))).T


def _check_motion(motion: Any, kind: type, examples: str) -> None:
    if not isinstance(motion, kind):
        raise InputError(f"motion must be a ground-motion model such as {examples}, not {motion!r}")


@kernel("simulator")
def _simulate(simulator: ShearFrame | Oscillator, key: jax.Array, rows: jax.Array) -> jax.Array:
    def block(keyed: tuple[jax.Array, jax.Array]) -> jax.Array:
        structure, shaking = simulator._split(keyed[1])
        records = keyed_records(simulator.motion, keyed[0], shaking)
        return simulator._peaks(structure, records, simulator.motion.dt)

    return map_blocks(block, (row_keys(key, rows), rows), size=_BLOCK)


@kernel("simulator", "dt")
def _respond(
    simulator: ShearFrame | Oscillator, structure: jax.Array, records: jax.Array, dt: float
) -> jax.Array:
    structure = jnp.broadcast_to(structure, (len(records), structure.shape[1]))
    return map_blocks(
        lambda block: simulator._peaks(block[0], block[1], dt), (structure, records), size=_BLOCK
    )


@kernel()
def _periods(structure: jax.Array) -> jax.Array:
    return 2 * math.pi / frequencies(_storeys(structure))


@kernel()
def _beside(structure: jax.Array, shaking: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(structure, (*shaking.shape[:-1], 10)), shaking], axis=-1)
