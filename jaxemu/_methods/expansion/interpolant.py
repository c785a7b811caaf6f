"""Stand-ins for a caller's functions in a saved model: their values at the nodes and on a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, warn_accuracy
from jaxemu._saved import saved
from jaxemu._staging.tracing import to_device
from jaxemu.domains._quadrature import span_rule, tensor_rule
from jaxemu.domains._region import Region
from jaxemu_kernels import safe
from jaxemu_kernels.fields import line
from jaxemu_kernels.staging import map_blocks

from .functions import Profile, evaluate, holds_code, look_up

_MAX_POINTS = 2**16
_MAX_ENTRIES = 2**23


@saved("kl.table")
class Interpolant(eqx.Module):
    """Piecewise polynomials on the box from `lower` to `upper`, and the exact values at any nodes."""

    lower: jax.Array
    upper: jax.Array
    coefficients: jax.Array | None
    at_nodes: jax.Array | None

    def __call__(self, points: jax.Array) -> jax.Array:
        if self.at_nodes is not None and points.shape[1] > len(self.lower):
            return look_up(self.at_nodes, points)
        coefficients = self.coefficients
        if coefficients is None:
            raise InputError(
                "x must be left out: this field came from a Python function and was saved at its nodes only"
            )

        def block(unit: jax.Array) -> jax.Array:
            bases = [
                line.element_basis(unit[:, i], size // line.ORDER) if size > 1 else jnp.ones_like(unit[:, :1])
                for i, size in enumerate(coefficients.shape[: len(self.lower)])
            ]
            values = jnp.tensordot(bases[0], coefficients, 1)
            for basis in bases[1:]:
                values = jnp.einsum("ni,ni...->n...", basis, values)
            return values

        unit = safe.divide(points - self.lower[None, :], (self.upper - self.lower)[None, :])
        return map_blocks(block, unit, size=max(2**21 // max(coefficients[0].size, len(coefficients)), 8))


def portable(profile: Profile, region: Region, name: str) -> Profile:
    """`profile` itself, or a table of it if it holds a Python function, which the caller knows as `name`."""
    if not holds_code(profile):
        return profile
    bounds = to_device(region.lower), to_device(region.upper)
    probes = np.asarray(region.probes()[0])
    at_nodes = None if region.nodes is None else evaluate(profile, to_device(probes))
    probes = to_device(np.random.default_rng(0).permutation(probes)[:1024, : region.dimension])
    wanted = jax.device_get(evaluate(profile, probes))
    size, directions = (
        np.linalg.norm(wanted.reshape(len(wanted), -1), axis=1).max(),
        region.upper > region.lower,
    )
    best, error, elements = None, np.inf, 1
    while (points := (line.ORDER * elements) ** int(directions.sum())) <= _MAX_POINTS and elements <= 256:
        if elements > 1 and points * wanted[0].size > _MAX_ENTRIES:
            break
        coefficients = _fit(profile, region, np.where(directions, elements, 0))
        if coefficients is None:
            break
        gaps = jax.device_get(evaluate(Interpolant(*bounds, coefficients, None), probes)) - wanted
        reached = np.linalg.norm(gaps.reshape(len(gaps), -1), axis=1).max() / (size or 1)
        best, before, error, elements = coefficients, error, reached, 2 * elements
        if error <= 1e-10 or before / 30 < error <= 1e-5:
            break
    if error <= 1e-3:
        return Interpolant(*bounds, best, at_nodes)
    cause = (
        "it is not finite on the domain's bounding box"
        if elements == 1
        else f"a table misses it by {error:.2g} of its size"
    )
    cause = "it has over 4 inputs" if directions.sum() > 4 else cause
    if error <= 0.05:
        warn_accuracy(
            f"{name} is a Python function and is saved as a table; {cause}"
            + ("" if at_nodes is None else " off the nodes")
        )
        return Interpolant(*bounds, best, at_nodes)
    if at_nodes is None:
        raise InputError(
            f"{name} is a Python function, which can be saved only as a table, and {cause}; build the field from "
            "jaxemu's own classes, or on the Mesh or Points where it is needed"
        )
    warn_accuracy(f"{name} is a Python function and {cause}, so the saved field is known at its nodes only")
    return Interpolant(*bounds, None, at_nodes)


def _fit(profile: Profile, region: Region, elements: np.ndarray) -> jax.Array | None:
    """The coefficients that interpolate at Gauss points. A direction of no elements is flat."""
    flat = np.zeros(1), np.ones(1)
    rules = [span_rule(tuple(np.linspace(0, 1, n + 1).tolist()), line.ORDER) if n else flat for n in elements]
    points = np.asarray(region.lower) + np.asarray(region.upper - region.lower) * tensor_rule(rules)[0]
    values = np.asarray(jax.device_get(evaluate(profile, to_device(points))), np.float64)
    if not np.isfinite(values).all():
        return None
    nodes, weights = span_rule((0.0, 1.0), line.ORDER)
    polynomials = np.polynomial.legendre.legvander(2 * nodes - 1, line.ORDER - 1)
    projection = weights[:, None] * polynomials * np.sqrt(2 * np.arange(line.ORDER) + 1)
    values = values.reshape([len(rule[0]) for rule in rules] + list(values.shape[1:]))
    for axis in np.flatnonzero(elements):
        lines = np.moveaxis(values, axis, -1)
        values = np.moveaxis((lines.reshape(-1, line.ORDER) @ projection).reshape(lines.shape), -1, axis)
    return to_device(values)
