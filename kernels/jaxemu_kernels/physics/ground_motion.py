"""One synthetic accelerogram from its parameters and its noise, for three stochastic ground-motion models.

Times are in s, frequencies in Hz and accelerations in m/s².
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float

Scalar = Float[Array, ""]

LEAD_IN = 2.0
"""Seconds of quiet before a point source's envelope, for the precursor of its zero-phase filter."""
LOWEST_FILTER_FREQUENCY = 0.3
BLOCK, NODES = 128, 4
"""The pulses that share a set of filters in `filtered_noise`, and the filters in a set."""
SHAPES = 33
"""The evenly spaced shares of the energy at which `evolutionary` evaluates its spectrum."""


def point_source_spectrum(
    magnitude: Scalar, distance: Scalar, frequency: Float[Array, " f"], site: Float[Array, " f"]
) -> tuple[Float[Array, " f"], Scalar]:
    """The Fourier amplitude (m/s) and the duration of Boore's model with Atkinson and Silva's source.

    `distance` is in km from the equivalent point source, and `site` is the amplification.
    """
    density, speed, kappa, highest = 2.8, 3.5, 0.03, 100.0
    lower, upper = 10 ** (2.181 - 0.496 * magnitude), 10 ** (2.41 - 0.408 * magnitude)
    weight = 10 ** (0.605 - 0.255 * magnitude)
    source = (1 - weight) / (1 + (frequency / lower) ** 2) + weight / (1 + (frequency / upper) ** 2)
    # The moment (dyne cm) takes in the 1e-20 of the units and the 1e-2 from cm to m, to stay small.
    scale = 0.55 * math.sqrt(2) / (4 * math.pi * density * speed**3) * 10 ** (1.5 * magnitude + 16.05 - 22)
    spreading = jnp.where(distance < 40, 1 / distance, lax.rsqrt(40 * distance))
    loss = jnp.exp(-math.pi * (distance * frequency**0.55 / (180 * speed) + kappa * frequency))
    shape = (2 * math.pi * frequency) ** 2 * site * lax.rsqrt(1 + (frequency / highest) ** 8)
    return scale * spreading * source * loss * shape, 0.5 / lower + 0.05 * distance


def point_source(
    noise: Float[Array, " t"], magnitude: Scalar, distance: Scalar, site: Float[Array, " f"], dt: float
) -> Float[Array, " t"]:
    """White `noise` under a Saragoni-Hart envelope, shaped to the point source's spectrum."""
    steps = len(noise)
    distance = jnp.hypot(distance, 10 ** (0.15 * magnitude - 0.05))
    frequency = jnp.arange(len(site), dtype=noise.dtype) / (steps * dt)
    amplitude, duration = point_source_spectrum(magnitude, distance, frequency, site)
    peak, end = 0.2, 0.05
    power = -peak * math.log(end) / (1 + peak * (math.log(peak) - 1))
    time = (jnp.arange(steps, dtype=noise.dtype) * dt - LEAD_IN) / (2 * duration * peak)
    time = jnp.maximum(time, 1e-12)
    shaken = noise * jnp.exp(power * (jnp.log(time) + 1 - time))
    # By Parseval's theorem the mean square of the transform is the sum of squares of the signal.
    gain = amplitude * lax.rsqrt(jnp.sum(shaken**2)) / dt
    return jnp.fft.irfft(jnp.fft.rfft(shaken) * _complex(gain), steps)


def gamma_envelope(time: Float[Array, " t"], shape: Scalar, rate: Scalar) -> Float[Array, " t"]:
    """The square root of a gamma density: Rezaeian and Der Kiureghian's modulation, with unit energy."""
    return jnp.exp(((shape - 1) * jnp.log(rate * time) - rate * time + jnp.log(rate) - gammaln(shape)) / 2)


def filtered_noise(
    noise: Float[Array, " t"], frequency: Float[Array, " t"], damping: Scalar, dt: float
) -> Float[Array, " t"]:
    """The sum of pulses that each ring at their own `frequency`, scaled to unit variance at all times.

    The plain sum costs t² terms. The frequency moves little within a block of pulses, so each pulse is shared
    among a few fixed filters by Lagrange interpolation, and those filters are advanced a block at a time.
    """
    steps = len(noise)
    omega = jnp.pad(2 * math.pi * frequency, (0, -steps % BLOCK), mode="edge").reshape(-1, BLOCK).T
    noise = jnp.pad(noise, (0, -steps % BLOCK)).reshape(-1, BLOCK).T
    # The result does not depend on where the nodes lie, to the accuracy of the interpolation.
    centre = (omega[0] + omega[-1]) / 2
    radius = jnp.abs(omega[-1] - omega[0]) / 2 + 1e-3 * centre
    place = (omega - centre[None]) / radius[None]
    nodes = [math.cos(math.pi * (i + 0.5) / NODES) for i in range(NODES)]
    shares = jnp.stack([math.prod((place - b) / (a - b) for b in nodes if b != a) for a in nodes], axis=1)
    turn = dt * jnp.stack([centre + node * radius for node in nodes])
    decay, turn = damping * turn, jnp.sqrt(1 - damping**2) * turn

    pulses, squares = shares * (omega * noise)[:, None], shares * (omega**2 / 2)[:, None]
    zero = jnp.zeros_like(pulses)
    signal = _ring(zero, -pulses, decay, turn)
    # sin² = (1 - cos 2x) / 2 splits the variance into two more sums of the same kind.
    steady = _ring(squares, zero, 2 * decay, jnp.zeros_like(turn))
    variance = steady - _ring(squares, zero, 2 * decay, 2 * turn)
    return (signal * lax.rsqrt(jnp.maximum(variance, 1e-6 * jnp.abs(steady))))[:steps]


def _ring(
    real: Float[Array, "b r k"],
    imag: Float[Array, "b r k"],
    decay: Float[Array, "r k"],
    turn: Float[Array, "r k"],
) -> Float[Array, " t"]:
    """The real part of the sum over earlier pulses of (real + i imag) exp((i turn - decay) lag)."""

    # Pairs of real arrays vectorise on a CPU, and complex arrays do not.
    def times(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]

    pole = jnp.exp(-decay) * jnp.cos(turn), jnp.exp(-decay) * jnp.sin(turn)
    zero, blocks = jnp.zeros_like(decay), jnp.arange(decay.shape[1])

    def within(carry: tuple, pulse: tuple[Array, Array]) -> tuple[tuple, tuple]:
        state, power = times(carry[0], pole), times(carry[1], pole)
        state = state[0] + pulse[0], state[1] + pulse[1]
        return (state, power), (state[0].sum(axis=0), power)

    (end, leap), (own, powers) = lax.scan(within, ((zero, zero), (zero + 1, zero)), (real, imag))

    def across(state: tuple[Array, Array], block: Array) -> tuple[tuple, tuple]:
        new, moved = (blocks == block)[None], times(state, leap)
        return (jnp.where(new, end[0], moved[0]), jnp.where(new, end[1], moved[1])), state

    starts = lax.scan(across, (zero, zero), blocks)[1]
    earlier = jnp.einsum("prk,brk->pb", starts[0], powers[0]) - jnp.einsum(
        "prk,brk->pb", starts[1], powers[1]
    )
    return (own.T + earlier).ravel()


def modal_frequencies(parameters: Float[Array, " 18"], energy: Float[Array, " e"]) -> Float[Array, "2 e"]:
    """The two modal frequencies (rad/s) of Vlachos and others, when these shares of the energy have come."""
    alpha, beta, middle = parameters[2:8].reshape(2, 3).T[:, :, None]
    return middle * jnp.exp(alpha * jnp.log(0.5 + energy)[None] + beta * jnp.log(1.5 - energy)[None])


def evolutionary(
    phases: Float[Array, " f"], parameters: Float[Array, " 18"], period: int, steps: int, dt: float
) -> Float[Array, " t"]:
    """A sum of cosines under the bimodal evolutionary spectrum of Vlachos and others, tapered at its ends.

    Cosine j has j cycles in `period` steps. The spectrum's shape depends on time only through the share of
    the energy that has come, so a few stationary signals, one FFT each, are blended along that share.
    """
    gamma, delta, intensity, duration = parameters[0], parameters[1], parameters[16], parameters[17]
    energy = jnp.linspace(0, 1, SHAPES, dtype=phases.dtype)
    omega = jnp.arange(len(phases), dtype=phases.dtype) * (2 * math.pi / (period * dt))
    ratio = (omega[None, None] / modal_frequencies(parameters, energy)[:, :, None]) ** 2
    friction = 4 * parameters[8:10, None, None] ** 2 * ratio
    modes = (1 + friction) / ((1 - ratio) ** 2 + friction)
    height, centre, width = parameters[10:16].reshape(2, 3).T[:, :, None]
    weight = 10 ** (jnp.sum(height * jnp.exp(-(((energy[None] - centre) / width) ** 2)), axis=0) - 2)
    passed = (omega / (2 * math.pi * 0.2)) ** 4
    shapes = (passed * lax.rsqrt(1 + passed**2))[None] * jnp.sqrt(modes[0] + weight[:, None] * modes[1])
    shapes = shapes * lax.rsqrt(jnp.sum(shapes**2, axis=1, keepdims=True))
    waves = lax.complex(shapes * jnp.cos(phases)[None], shapes * jnp.sin(phases)[None])
    signals = jnp.fft.irfft(waves, period) * (period / math.sqrt(2))

    index = jnp.arange(steps)
    time = jnp.maximum(index.astype(phases.dtype) * dt, 1e-6 * duration)
    exponent = jnp.exp(jnp.minimum(-delta * jnp.log(time / (duration * gamma)), 20))
    log_share = gamma**delta - exponent
    deviation = jnp.sqrt(1e-4 * intensity * delta * exponent / time) * jnp.exp(log_share / 2)
    place = jnp.minimum(jnp.exp(log_share), 1) * (SHAPES - 1)
    left = jnp.minimum(place.astype(index.dtype), SHAPES - 2)
    part = place - left.astype(place.dtype)
    blend = (1 - part) * signals[left, index % period] + part * signals[left + 1, index % period]
    # Neighbouring signals are not perfectly correlated, so their blend has less than unit variance.
    likeness = jnp.sum(shapes[1:] * shapes[:-1], axis=1)[left]
    record = deviation * blend * lax.rsqrt(1 - 2 * part * (1 - part) * (1 - likeness))

    inside = (time < duration).astype(record.dtype)
    edge = jnp.clip(jnp.minimum(time, duration - time) / 0.5, 0, 1)
    return (record - jnp.sum(record * inside) / jnp.sum(inside)) * (1 - jnp.cos(math.pi * edge)) / 2


def high_pass(record: Float[Array, " t"], response: Complex[Array, " f"]) -> Float[Array, " t"]:
    """`record` through a causal filter, given by its `response` at the frequencies of a longer, even FFT."""
    size = 2 * (len(response) - 1)
    return jnp.fft.irfft(jnp.fft.rfft(record, size) * response, size)[: len(record)]


def _complex(real: Array) -> Array:
    return lax.complex(real, jnp.zeros_like(real))
