"""The three simulators of Lüthen, Marelli and Sudret. A key fixes the latent event, and so one trajectory."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxemu._inputs.checks import as_key
from jaxemu._inputs.columns import Columns
from jaxemu._staging.tracing import on_host
from jaxemu._types import Distribution, Key, Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._ranges import Range, check_rows

_HESTON_STEPS = 1000
# Where the formulas have a meaning, which is far wider than the inputs' laws. Other inputs take any value.
_DOMAINS = {
    "r_w": (0, math.inf, "a radius in m"),
    "k_w": (0, math.inf, "a conductivity in m a year"),
    "kappa": (0, math.inf, "a rate"),
    "theta": (0, math.inf, "a variance"),
    "sigma": (0, math.inf, "a volatility"),
    "rho": (-1, 1, "a correlation"),
    "nu_0": (0, math.inf, "a variance"),
    "susceptible": (0, 2000, "a number of people"),
    "infected": (0, 2000, "a number of people"),
    "contact": (0, math.inf, "a rate"),
    "recovery": (0, math.inf, "a rate"),
    "load": (0, math.inf, "arrivals in one mean service time"),
    "service": (0, math.inf, "a mean time"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class _Simulator:
    """A pure function of a key and `(n, d)` points that gives `(n,)` outputs, with the law of its inputs."""

    _function: Callable[[jax.Array, jax.Array], jax.Array]
    _laws: tuple[tuple[str, str, float, float], ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return tuple(law[0] for law in self._laws)

    @property
    def inputs(self) -> tuple[Distribution, ...]:
        """The inputs' laws, as frozen `scipy.stats` distributions."""
        from scipy import stats

        return tuple(
            stats.norm(a, b) if family == "normal" else stats.uniform(a, b - a)
            for _, family, a, b in self._laws
        )

    def __call__(self, key: Key, x: Numbers) -> jax.Array:
        points = Columns.plain(len(self._laws), self.names).read(x)
        ranges = [Range(name, *_DOMAINS.get(name, (-math.inf, math.inf, ""))) for name in self.names]
        check_rows(on_host(points), ranges)
        return self._function(as_key(key), points)

    def __repr__(self) -> str:
        return f"{self._function.__name__.strip('_')}(key, x), with inputs {', '.join(self.names)}"


def _lognormal(score: jax.Array, mean: float, sd: float) -> jax.Array:
    variance = math.log1p((sd / mean) ** 2)
    return mean * jnp.exp(math.sqrt(variance) * score - variance / 2)


@kernel()
def _ishigami(key: jax.Array, x: jax.Array) -> jax.Array:
    eps = float(jnp.finfo(x.dtype).eps)
    u, w = jax.random.uniform(key, (2,), x.dtype, eps, 1 - eps)
    v = ((w ** (-0.6) - 1) * u**-1.5 + 1) ** (-1 / 1.5)  # Clayton's copula with parameter 1.5, given u.
    a, b = _lognormal(ndtri(u), 7.0, 0.7), _lognormal(ndtri(jnp.minimum(v, 1 - eps)), 0.1, 0.1)
    return jnp.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * jnp.sin(x[:, 1]) ** 2


@kernel()
def _borehole(key: jax.Array, x: jax.Array) -> jax.Array:
    u = jax.random.uniform(key, (5,), x.dtype, float(jnp.finfo(x.dtype).eps))
    influence = jnp.exp(7.71 + 1.0056 * ndtri(u[0]))
    upper, lower = 63070 + (115600 - 63070) * u[1], 63.1 + (116 - 63.1) * u[2]  # Transmissivities.
    lower_head, length = 700 + 120 * u[3], 1120 + 560 * u[4]
    radius, upper_head, conductivity = x.T
    resistance = jnp.log(influence / radius) * (1 + upper / lower) + 2 * length * upper / (
        radius**2 * conductivity
    )
    return 2 * math.pi * upper * (upper_head - lower_head) / resistance


@kernel()
def _heston(key: jax.Array, x: jax.Array) -> jax.Array:
    drift, reversion, level, volatility, correlation, start = x.T
    dt, independent = 1 / _HESTON_STEPS, safe.sqrt(1 - correlation**2)

    def step(state: tuple[jax.Array, jax.Array], dw: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        price, variance = state
        root = safe.sqrt(variance)
        shock = volatility * root * (correlation * dw[0] + independent * dw[1])
        variance = jnp.maximum(variance + reversion * (level - variance) * dt + shock, 0)
        return (price * (1 + drift * dt + root * dw[0]), variance), None

    increments = math.sqrt(dt) * jax.random.normal(key, (_HESTON_STEPS, 2), x.dtype)
    return jax.lax.scan(step, (jnp.ones_like(start), start), increments)[0][0]


ishigami = _Simulator(_ishigami, tuple((name, "uniform", -math.pi, math.pi) for name in ("x1", "x2", "x3")))
"""`ishigami(key, x)`: sin x1 + A sin² x2 + B x3⁴ sin x1, with dependent lognormal A and B."""

borehole = _Simulator(
    _borehole,
    (("r_w", "normal", 0.1, 0.0161812), ("h_u", "uniform", 990, 1110), ("k_w", "uniform", 9855, 12045)),
)
"""`borehole(key, x)`: the flow in m³ a year through a borehole, with five of its eight parameters hidden."""

heston = _Simulator(
    _heston,
    (
        ("mu", "uniform", 0, 0.1),
        ("kappa", "uniform", 0.3, 2),
        ("theta", "uniform", 0.02, 0.07),
        ("sigma", "uniform", 0.2, 0.4),
        ("rho", "uniform", -1, -0.5),
        ("nu_0", "uniform", 0.02, 0.07),
    ),
)
"""`heston(key, x)`: a stock's price after a year of stochastic volatility, by 1000 Euler-Maruyama steps."""
