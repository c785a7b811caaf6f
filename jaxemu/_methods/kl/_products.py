"""A separable covariance on a box: each mode is a product of modes of one direction."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._methods.expansion.functions import Local, known
from jaxemu._methods.expansion.truncation import Expansion, Request, safe_ratio, searched, suffices
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, namespace, on_host, to_device
from jaxemu.covariance import Exponential, Matern
from jaxemu.covariance._base import Covariance
from jaxemu.domains._quadrature import span_rule
from jaxemu.domains._region import Region
from jaxemu_kernels import safe
from jaxemu_kernels.fields import line
from jaxemu_kernels.linalg import eigen
from jaxemu_kernels.staging import kernel, map_blocks

MAX_MODES = 2**16
# The elements of a numerical problem on a line, and the modes that each of them resolves.
_ELEMENTS = (16, 64, 128, 256)
_MODES_PER_ELEMENT = 4


@saved("kl.cosines")
class Cosines(eqx.Module):
    """`amplitudes * cos(frequencies * t - phases)`."""

    frequencies: jax.Array
    phases: jax.Array
    amplitudes: jax.Array

    def __call__(self, t: jax.Array) -> jax.Array:
        return self.amplitudes[None, :] * jnp.cos(
            t[:, None] * self.frequencies[None, :] - self.phases[None, :]
        )


@saved("kl.polynomials")
class Polynomials(eqx.Module):
    """Piecewise polynomials on [0, 1], a column of `coefficients` each."""

    coefficients: jax.Array

    def __call__(self, t: jax.Array) -> jax.Array:
        size = len(self.coefficients)
        return map_blocks(
            lambda rows: line.element_basis(rows, size // line.ORDER) @ self.coefficients,
            t,
            size=2**21 // size,
        )


@saved("kl.products")
class Products(eqx.Module):
    """Mode k is the product over the directions i of the function `index[i, k]` of `factors[i]`."""

    lower: jax.Array
    widths: jax.Array
    factors: tuple[Cosines | Polynomials, ...]
    index: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        unit, index = (
            (points - self.lower[None, :]) / self.widths[None, :],
            jnp.round(self.index).astype(jnp.int32),
        )
        parts = [factor(unit[:, i])[:, index[i]] for i, factor in enumerate(self.factors)]
        return math.prod(parts[1:], start=parts[0])

    def first(self, count: int) -> "Products":
        def cut(factor: Any, used: int) -> Any:
            return jax.tree.map(lambda a: to_device(a[..., :used]), on_host(factor))

        index, factors = on_host(self.index)[:, :count], self.factors
        if isinstance(index, np.ndarray) and not is_traced(factors):
            factors = tuple(
                cut(factor, int(row.max()) + 1) for factor, row in zip(factors, index, strict=True)
            )
        return Products(self.lower, self.widths, factors, to_device(index))


class Section(Covariance):
    """`scale` times a covariance along the line through `anchor` on which `direction` is 1."""

    covariance: Covariance
    anchor: jax.Array
    direction: jax.Array
    scale: jax.Array

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        anchor, along = (jnp.expand_dims(v, range(a.ndim - 1)) for v in (self.anchor, self.direction > 0))
        return self.scale * self.covariance._pairs(jnp.where(along, a, anchor), jnp.where(along, b, anchor))

    def _bound(self, dimension: int) -> Covariance:
        return self


@kernel()
def _sections(covariance: Covariance, lower: jax.Array, widths: jax.Array) -> list[Covariance]:
    anchor = jax.lax.stop_gradient(lower + 0.4375 * widths)
    scale, directions = 1 / covariance._diagonal(anchor[None])[0], jnp.eye(len(lower), dtype=lower.dtype)
    return [
        Section(covariance, anchor, row, scale if i else jnp.ones_like(scale))
        for i, row in enumerate(directions)
    ]


@kernel()
def _separates(covariance: Covariance, lower: jax.Array, widths: jax.Array, unit: jax.Array) -> jax.Array:
    a, b = lower[None, None] + widths[None, None] * unit
    parts = [
        k._pairs(a[:, i, None], b[:, i, None]) for i, k in enumerate(_sections(covariance, lower, widths))
    ]
    whole = covariance._pairs(a, b)
    gap = jnp.abs(math.prod(parts[1:], start=parts[0]) - whole).max()
    return gap <= 64 * float(jnp.finfo(gap.dtype).eps) * jnp.abs(whole).max()


def factors_of(covariance: Covariance, region: Region) -> list[Covariance] | None:
    """A covariance for each direction of a box, if their product is this one."""
    if isinstance(covariance, Local) and covariance.covariance._is_stationary:
        return covariance.covariance._factors(region.dimension)
    if region.dimension == 1:
        return [covariance]
    # A caller's function is tried on pairs at all distances. Its values are known under grad, not under jit.
    box = to_device(region.lower), to_device(region.upper - region.lower)
    if (values := known((covariance, *box))) is None:
        return None
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 2048, region.dimension))
    reach = np.r_[np.zeros(48), np.geomspace(1e-4, 1, 1000), np.ones(1000)][:, None]
    verdict = _separates(*values, to_device(np.stack([a, a + reach * (b - a)])))
    return _sections(covariance, *box) if not is_traced(verdict) and jax.device_get(verdict) else None


def _is_exponential(covariance: Covariance) -> bool:
    return isinstance(covariance, Exponential) or (isinstance(covariance, Matern) and covariance.nu == 0.5)


@kernel("count")
def _analytic(covariance: Any, width: jax.Array, count: int) -> tuple[Any, ...]:
    values, frequencies, phases, norms = line.exponential_pairs(
        width / covariance.lengthscale.reshape(()), count
    )
    factor = Cosines(frequencies, phases, norms * jnp.sqrt(covariance.variance * values))
    return values * covariance.variance * width, factor, covariance.variance * width, jnp.zeros_like(width)


@kernel("elements")
def _numerical(covariance: Covariance, lower: jax.Array, width: jax.Array, elements: int) -> tuple[Any, ...]:
    def on_unit(a: jax.Array, b: jax.Array) -> jax.Array:
        return covariance._pairs(lower + width * a[..., None], lower + width * b[..., None])

    nodes, weights = (jnp.asarray(part, width.dtype) for part in span_rule((0.0, 1.0), 20))
    count = _MODES_PER_ELEMENT * elements
    values, vectors = eigen.canonical_pairs(line.galerkin(on_unit, nodes, weights, elements), count)
    coarse = jnp.linalg.eigvalsh(jax.lax.stop_gradient(line.galerkin(on_unit, nodes, weights, elements // 2)))
    error = safe.divide(jnp.abs(coarse[::-1][:count] - values)[: count // 2].max(), values[0])
    t = ((jnp.arange(elements, dtype=width.dtype)[:, None] + nodes[None, :]) / elements).ravel()
    total = (on_unit(t, t).reshape(elements, -1) @ weights).mean()
    scales = safe.sqrt(values * elements) * eigen.signs(Polynomials(vectors)(t))
    return values * width, Polynomials(vectors * scales[None, :]), total * width, jax.lax.stop_gradient(error)


_largest = kernel("count")(line.largest_products)


def expand(factors: list[Covariance], region: Region, request: Request) -> Expansion:
    """The modes that were asked for, or as many as the limits allow."""
    check_limit(request.modes or 0, MAX_MODES, "modes", "keep fewer")
    lower, widths = region.lower, region.upper - region.lower
    analytic = [_is_exponential(factor) for factor in factors]
    count = searched(request.modes) if request.modes else 256
    needed = min(request.modes or 1, 2 * count ** (1 / len(factors)))
    start = next((e for e in _ELEMENTS if _MODES_PER_ELEMENT * e >= needed), _ELEMENTS[-1])
    elements, solved = [start] * len(factors), {}

    def solve(i: int) -> tuple[Any, ...]:
        key = (i, count if analytic[i] else elements[i])
        if key not in solved and analytic[i]:
            solved[key] = _analytic(factors[i], to_device(widths[i]), count)
        elif key not in solved:
            solved[key] = _numerical(factors[i], to_device(lower[i]), to_device(widths[i]), elements[i])
        return solved[key]

    while True:
        lines, functions, totals, errors = zip(*map(solve, range(len(factors))), strict=True)
        values, index = _largest(lines, count)
        values, index, lines, totals, errors = on_host((values, index, lines, totals, errors))
        xp = namespace(values)
        # Modes of one direction that were not found are below its last, and so are their products.
        missed = [
            0 * v[0] if exact else safe_ratio(v[-1], v[0]) for v, exact in zip(lines, analytic, strict=True)
        ]
        basis = Products(to_device(lower), to_device(widths), functions, to_device(index))
        route = "analytic" if all(analytic) else "products"
        found = Expansion(
            route, values, basis, min(len(values), MAX_MODES), math.prod(totals), xp.stack(errors).max()
        )
        if request.traced:
            last = safe_ratio(values[: request.modes][-1], values[0])
            return found._replace(error=xp.maximum(found.error, xp.stack(missed).max() - last))
        found = found._replace(
            usable=min(max(int((values >= max(missed) * values[0]).sum()), 1), found.usable)
        )
        short = not suffices(found, request)
        tight = 1e-7 if values.dtype == np.float64 else 1e-5
        finer = [
            i
            for i, size in enumerate(elements)
            if size < _ELEMENTS[-1]
            and (
                errors[i] > (min(tight, request.tol) if size == _ELEMENTS[0] else request.tol)
                or (short and missed[i] > 0 and (missed[i] * values[0] >= values[-1] or len(values) < count))
            )
        ]
        if finer:
            for i in finer:
                elements[i] = _ELEMENTS[_ELEMENTS.index(elements[i]) + 1]
        elif short and request.modes is None and found.usable == count < MAX_MODES:
            count *= 16
        else:
            return found
