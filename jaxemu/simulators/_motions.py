"""Three stochastic ground-motion models: `motion(key, x)` gives one accelerogram for each row of `x`."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._inputs.checks import as_choice, as_count, as_key
from jaxemu._staging.tracing import namespace, to_device
from jaxemu._types import Distribution, Key, Numbers
from jaxemu_kernels.physics import ground_motion
from jaxemu_kernels.staging import bucket, kernel, map_blocks

from . import _motion_constants as constants
from . import _motion_laws as laws
from ._ranges import Range, read_rows, set_number, uniform_laws

MAX_VALUES = 2**30
MAX_STEPS = 2**16

MAGNITUDE = Range("magnitude", 3, 9.5, "moment magnitude")
DISTANCE = Range("distance", 0.01, 1000, "km")
_INTENSITY = Range("log_intensity", -25, 8, "the natural logarithm of the Arias intensity in m/s")
_FREQUENCY = Range("frequency", 1e-3, 100, "Hz")


@dataclasses.dataclass(frozen=True, kw_only=True)
class GroundMotion(abc.ABC):
    """What the three models share. A scenario is a row of moment magnitude and distance in km."""

    dt: float = 0.01
    """The time step in s."""
    steps: int = 8192
    """The samples in a record."""

    _ranges: ClassVar[tuple[Range, ...]]
    _scenarios: ClassVar = ((6, 8), (10, 60))
    _distance: ClassVar = (20, 0.3)
    """The median and the coefficient of variation of the distance in the paper's risk assessment."""

    def __post_init__(self) -> None:
        set_number(self, Range("dt", 1e-3, 0.05, "s"))
        object.__setattr__(self, "steps", as_count(self.steps, "steps", minimum=math.ceil(5 / self.dt)))
        check_limit(self.steps, MAX_STEPS, "steps", "take a longer time step dt")

    @abc.abstractmethod
    def _record(self, key: jax.Array, row: jax.Array) -> jax.Array:
        """`(steps,)`."""

    @abc.abstractmethod
    def _features(self, key: jax.Array, scenario: jax.Array, num: int) -> jax.Array:
        """`(num, d)`."""

    @abc.abstractmethod
    def _domain(self) -> Any:
        """`(d, 2)` bounds of the inputs."""

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return tuple(column.name for column in self._ranges)

    @property
    def inputs(self) -> tuple[Distribution, ...]:
        """Uniform laws on the domain in which to train an emulator, as frozen `scipy.stats` distributions."""
        return uniform_laws(self._domain())

    @property
    def scenarios(self) -> tuple[Distribution, ...]:
        """Uniform laws on the magnitudes and distances to which the model applies."""
        return uniform_laws(self._scenarios)

    @property
    def hazard(self) -> tuple[Distribution, ...]:
        """The laws of magnitude (Gutenberg-Richter, b = 0.9) and distance in the paper's risk assessment."""
        from scipy import stats

        (least, most), rate = self._scenarios[0], 0.9 * math.log(10)
        median, variation = self._distance
        return (
            stats.truncexpon((most - least) * rate, loc=least, scale=1 / rate),
            stats.lognorm(math.sqrt(math.log1p(variation**2)), scale=median),
        )

    def __call__(self, key: Key, x: Numbers) -> jax.Array:
        """`(n, steps)` accelerations in m/s², each row from its own noise."""
        rows = read_rows(x, self._ranges)
        check_limit(len(rows) * self.steps, MAX_VALUES, "x's rows times steps", "make the records in parts")
        return on_rows(functools.partial(records, self), as_key(key), rows)

    def features(self, key: Key, scenarios: Numbers, *, num: int | None = None) -> jax.Array:
        """The model's inputs drawn for `(n, 2)` scenarios: `(n, d)`, or `(num, n, d)` draws of each."""
        rows = read_rows(scenarios, (MAGNITUDE, DISTANCE), "scenarios")
        count = 1 if num is None else as_count(num, "num")
        check_limit(count * len(rows), MAX_VALUES // 32, "num times the scenarios", "draw them in parts")
        drawn = _features(self, as_key(key), to_device(rows), count)
        return drawn[0] if num is None else drawn

    def _regressors(self, function: Callable[..., jax.Array]) -> np.ndarray:
        middles = (np.arange(32) + 0.5) / 32
        grid = np.meshgrid(*(a + (b - a) * middles for a, b in self._scenarios))
        with jax.ensure_compile_time_eval():
            return np.asarray(function(*(to_device(axis.ravel()) for axis in grid)), float)

    def _high_pass(self, record: jax.Array, transfer: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        # Both filters have rung down to 1e-4 after 20 s, so that little wraps round.
        size = bucket(self.steps + math.ceil(20 / self.dt))
        response = transfer(2j * np.pi * np.fft.rfftfreq(size, self.dt))
        return ground_motion.high_pass(
            record, jax.lax.complex(to_device(np.real(response)), to_device(np.imag(response)))
        )


def on_rows(function: Callable[[jax.Array, jax.Array], jax.Array], key: jax.Array, rows: Any) -> jax.Array:
    """`function(key, rows)`, on a number of rows that calls of similar size share."""
    count = len(rows)
    padded = namespace(rows).pad(rows, ((0, bucket(count, steps=8) - count), (0, 0)), mode="edge")
    return jax.lax.slice_in_dim(function(key, to_device(padded)), 0, count)


def row_keys(key: jax.Array, rows: jax.Array) -> jax.Array:
    """A key a row, which does not depend on how many rows follow."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(rows), dtype=jnp.uint32))


def keyed_records(motion: GroundMotion, keys: jax.Array, rows: jax.Array) -> jax.Array:
    return map_blocks(lambda block: jax.vmap(motion._record)(*block), (keys, rows), size=16)


@kernel("motion")
def records(motion: GroundMotion, key: jax.Array, rows: jax.Array) -> jax.Array:
    return keyed_records(motion, row_keys(key, rows), rows)


@kernel("motion", "num")
def _features(motion: GroundMotion, key: jax.Array, rows: jax.Array, num: int) -> jax.Array:
    draw = jax.vmap(functools.partial(motion._features, num=num), out_axes=1)
    return map_blocks(
        lambda block: draw(*block), (row_keys(key, rows), rows), size=max(1024 // num, 1), axis=1
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Boore(GroundMotion):
    """Boore's point source with the spectrum of Atkinson and Silva. Inputs: magnitude and distance (km).

    >>> import jax, jaxemu as je
    >>> je.simulators.Boore(steps=2048)(jax.random.key(0), [[6.0, 20.0]]).shape
    (1, 2048)
    """

    site: str = "rock"
    """Generic `"rock"` (Vs30 of 620 m/s) or `"soil"` (310 m/s)."""

    _ranges = (MAGNITUDE, DISTANCE)
    _scenarios = ((5, 8), (3, 60))
    _distance = (15, 0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_choice(self.site, "site", tuple(constants.SITE_AMPLIFICATION))

    def _domain(self) -> Any:
        return self._scenarios

    def _features(self, key: jax.Array, scenario: jax.Array, num: int) -> jax.Array:
        return jnp.broadcast_to(scenario, (num, 2))

    def _amplification(self, frequency: np.ndarray) -> np.ndarray:
        table = np.log([constants.SITE_FREQUENCIES, constants.SITE_AMPLIFICATION[self.site]])
        return np.exp(np.interp(np.log(np.maximum(frequency, 1e-3)), *table))

    def _record(self, key: jax.Array, row: jax.Array) -> jax.Array:
        site = to_device(self._amplification(np.fft.rfftfreq(self.steps, self.dt)))
        noise = jax.random.normal(key, (self.steps,), row.dtype)
        return ground_motion.point_source(noise, row[0], row[1], site, self.dt)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rezaeian(GroundMotion):
    """The modulated, filtered white noise of Rezaeian and Der Kiureghian.

    Its inputs are six features of a record: the logarithm of the Arias intensity (m/s), the time from 5% to
    95% of it (s), the time of 45% (s), the filter's frequency then (Hz), that frequency's rate of change
    (Hz/s) and the filter's damping ratio. `features` draws them for a scenario, as a Latin hypercube.

    >>> import jax, jaxemu as je
    >>> je.simulators.Rezaeian().features(jax.random.key(0), [[7.0, 20.0]], num=10).shape
    (10, 1, 6)
    """

    vs30: float = 760.0
    """The site's shear-wave velocity in m/s."""
    fault: str = "strike-slip"
    """Or `"reverse"`."""

    _ranges = (
        _INTENSITY,
        Range("duration", 0.5, 500, "s"),
        Range("middle_time", 0.1, 500, "s"),
        _FREQUENCY,
        Range("frequency_rate", -10, 10, "Hz/s"),
        Range("filter_damping", 1e-3, 0.9999, "a ratio, such as 0.2"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        set_number(self, Range("vs30", 100, 3000, "m/s"))
        as_choice(self.fault, "fault", ("strike-slip", "reverse"))

    @property
    def _relations(self) -> laws.Relations:
        return laws.rezaeian(self.vs30, self.fault == "reverse")

    def _domain(self) -> Any:
        return self._relations.domain(self._regressors(laws.rezaeian_regressors))

    def _features(self, key: jax.Array, scenario: jax.Array, num: int) -> jax.Array:
        relations = self._relations
        mean = to_device(relations.coefficients) @ laws.rezaeian_regressors(*scenario)
        noise = laws.stratified_normal(key, num, 6, scenario.dtype)
        return jax.vmap(relations.at)(mean[None] + noise @ to_device(relations.factor.T))

    def _envelope(self, time: jax.Array, row: jax.Array) -> jax.Array:
        # The table ends at the exponential density, beyond which the envelope would be infinite at time zero.
        ratios, *columns = map(to_device, laws.gamma_shapes())
        shape, width = (jnp.exp(jnp.interp(jnp.log(row[1] / row[2]), ratios, column)) for column in columns)
        return jnp.exp((row[0] - laws.LOG_ARIAS) / 2) * ground_motion.gamma_envelope(
            time, shape, width / row[1]
        )

    def _record(self, key: jax.Array, row: jax.Array) -> jax.Array:
        time = jnp.arange(self.steps, dtype=row.dtype) * self.dt
        frequency = row[3] + row[4] * (time - row[2])
        frequency = jnp.clip(frequency, ground_motion.LOWEST_FILTER_FREQUENCY, 0.4 / self.dt)
        noise = jax.random.normal(key, (self.steps,), row.dtype)
        record = ground_motion.filtered_noise(noise, frequency, row[5], self.dt)
        record = record * self._envelope(jnp.maximum(time, self.dt / 2), row)
        return self._high_pass(record, lambda s: (s / (s + 0.2 * np.pi)) ** 2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Vlachos(GroundMotion):
    """The bimodal evolutionary spectrum of Vlachos, Papakonstantinou and Deodatis.

    Its inputs are magnitude, distance (km), the logarithm of the Arias intensity (m/s) and the first mode's
    frequency at half the energy (Hz). Each record draws the other 16 parameters from their law given these.

    >>> import jax, jaxemu as je
    >>> je.simulators.Vlachos().names
    ('magnitude', 'distance', 'log_intensity', 'frequency')
    """

    vs30: float = 760.0
    """The site's shear-wave velocity in m/s."""

    _ranges = (MAGNITUDE, DISTANCE, _INTENSITY, _FREQUENCY)

    def __post_init__(self) -> None:
        super().__post_init__()
        set_number(self, Range("vs30", 100, 3000, "m/s"))

    def _domain(self) -> Any:
        bounds = laws.vlachos(self.vs30).domain(self._regressors(laws.vlachos_regressors))
        intensity = np.log(1e-4 * bounds[laws.INTENSITY]) + laws.LOG_ARIAS
        return (*self._scenarios, intensity, bounds[laws.FREQUENCY] / (2 * np.pi))

    def _features(self, key: jax.Array, scenario: jax.Array, num: int) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            drawn = laws.vlachos_parameters(key, laws.vlachos(self.vs30), scenario)
            return jnp.concatenate(
                [scenario, laws.vlachos_features(drawn[laws.INTENSITY], drawn[laws.FREQUENCY])]
            )

        return jax.vmap(one)(jax.random.split(key, num))

    def _record(self, key: jax.Array, row: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        parameters = laws.vlachos_parameters(first, laws.vlachos(self.vs30), row[:2], row[2:])
        # Cosines about 0.2 rad/s apart, up to 220 rad/s or the Nyquist frequency.
        period = 256 * round(2 * math.pi / (0.2 * self.dt) / 256)
        count = min(round(220 * period * self.dt / (2 * math.pi)), period // 2)
        phases = jax.random.uniform(second, (count,), row.dtype, 0, 2 * math.pi)
        record = ground_motion.evolutionary(phases, parameters, period, self.steps, self.dt)
        poles = 0.4 * np.pi * np.exp(1j * np.pi * np.array([5, 7, 9, 11]) / 8)  # Butterworth, at 0.2 Hz.
        return self._high_pass(record, lambda s: np.prod(s[:, None] / (s[:, None] - poles), axis=1))
