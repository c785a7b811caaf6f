"""Water carried by a steady flow that enters along the first axis: explicit upwind finite volumes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def inflows(flows: tuple[Array, ...], pores: Float[Array, "*grid"]) -> list[tuple[Array, Array]]:
    """For each direction, the cell volumes that enter a cell from below and above per pore volume injected."""
    unit = pores.sum() / flows[0][-1].sum()
    return [
        (
            jnp.maximum(lax.slice_in_dim(flow, 0, -1, axis=axis), 0) * unit,
            jnp.maximum(-lax.slice_in_dim(flow, 1, None, axis=axis), 0) * unit,
        )
        for axis, flow in enumerate(flows)
    ]


def longest_step(rates: list[tuple[Array, Array]]) -> Float[Array, ""]:
    """The pore volumes injected in which the fastest cell is flushed once: the limit of stability."""
    return 1 / jnp.stack([below + above for below, above in rates]).sum(axis=0).max()


def flood(
    flows: tuple[Array, ...],
    pores: Float[Array, "*grid"],
    times: Float[Array, " m"],
    snapshot: Float[Array, ""],
    steps: int,
) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, "*grid"]]:
    """The water cut and the average saturation at `times`, and the saturation at `snapshot` (Eq. 50).

    Times are in pore volumes injected. One that `steps` steps do not reach gives NaN.
    """
    rates, outlet = inflows(flows, pores), flows[0][-1] / flows[0][-1].sum()
    step = longest_step(rates)

    def advance(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        saturation, kept = state
        change = jnp.zeros_like(saturation)
        for axis, (below, above) in enumerate(rates):
            widths = [(int(i == axis),) * 2 for i in range(saturation.ndim)]
            padded = jnp.pad(saturation, widths, constant_values=1)
            change += below * (lax.slice_in_dim(padded, 0, -2, axis=axis) - saturation)
            change += above * (lax.slice_in_dim(padded, 2, None, axis=axis) - saturation)
        kept += jnp.maximum(1 - jnp.abs(index - snapshot / step), 0) * saturation
        cut = (outlet * saturation[-1]).sum()
        return (saturation + step * change, kept), (cut, (pores * saturation).sum() / pores.sum())

    dry, counts = jnp.zeros_like(pores), jnp.arange(steps + 1, dtype=pores.dtype)
    (_, kept), curves = lax.scan(jax.checkpoint(advance), (dry, dry), counts)  # pyright: ignore[reportPrivateImportUsage]
    # A step's outflow stands at its middle, so that the cut integrates to the water produced.
    cut = jnp.interp(times / step, counts + 0.5, curves[0], right=jnp.nan)
    filled = jnp.interp(times / step, counts, curves[1], right=jnp.nan)
    return cut, filled, jnp.where(snapshot / step <= steps, kept, jnp.nan)
