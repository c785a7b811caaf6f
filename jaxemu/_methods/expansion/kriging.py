"""Simple kriging with a field's whole covariance."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import check_limit
from jaxemu._model.measurements import refuse_twins
from jaxemu._model.report import Check, Report, judged
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, on_host
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.linalg import conditioning
from jaxemu_kernels.staging import kernel

MAX_MEASUREMENTS = 8192


@saved("kl.measurements")
class Measurements(eqx.Module):
    """`(m, d)` sites, and for each the measured value less the prior's mean, and the variance of its error."""

    sites: jax.Array
    gaps: jax.Array
    noise: jax.Array
    loadings: jax.Array | None = None
    """`(m, r)`, those of an expansion at the sites."""


@saved("kl.whitened")
class Whitened(eqx.Module):
    """A point's `(m,)` covariances with the measurements, once their Cholesky `factor` has made these independent."""

    covariance: Covariance
    sites: jax.Array
    factor: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        cross = self.covariance._matrix(points, self.sites)
        return jax.lax.linalg.triangular_solve(self.factor, cross, lower=True, transpose_a=True)


class Kriging(NamedTuple):
    """The kriging mean is `whitened(x) @ scores` above the prior's."""

    data: Measurements
    whitened: Whitened
    scores: jax.Array


def remaining(variance: jax.Array, whitened: jax.Array) -> jax.Array:
    """The kriging variance from the prior's. At an exact measurement it is zero, and not the factor's jitter."""
    jitter = conditioning.rounding_share(jnp.zeros((whitened.shape[1],) * 2, whitened.dtype))
    return jnp.maximum(variance * (1 - 2 * jitter) - (whitened**2).sum(axis=1), 0)


def krige(
    covariance: Covariance,
    new: Measurements,
    earlier: Measurements | None,
    source: Report,
    /,
    **entries: object,
) -> tuple[Kriging, Report]:
    """Kriging from `new` and any `earlier` measurements, and the report of the conditioned field."""
    count = len(new.gaps) + (0 if earlier is None else len(earlier.gaps))
    check_limit(
        count, MAX_MEASUREMENTS, "the number of measurements", "average those that lie close together"
    )
    given, found, misfits, surprise = _krige(covariance, new, earlier)
    misfits, surprise = on_host((misfits, surprise))
    misfit = misfits.max()
    honoured = misfit <= (1e-5 if misfits.dtype == "float64" else 1e-2)
    if not is_traced(misfit) and not honoured:
        refuse_twins(*jax.device_get((given.sites, given.gaps, misfits)))
    smooth = "the field cannot pass through all the exact measurements, which lie too close for so smooth a covariance"
    remedy = "allow for errors with noise=, or use a rougher covariance"
    wild = "the measurements vary far more than the field's mean and covariance allow"
    check = "check the mean, the variance and the units, and compare covariance.variogram with the covariance"
    checks = [
        Check(
            honoured,
            f"{smooth}; {remedy}",
            lambda: (
                f"{smooth}: number {misfits.argmax()} is missed by {misfit:.2g} of their spread; {remedy}"
            ),
        ),
        Check(
            (surprise <= 5) | ~honoured,
            f"{wild}; {check}",
            lambda: (
                f"{wild}: each is {surprise:.3g} standard deviations from what the others predict; {check}"
            ),
        ),
    ]
    numbers = {"measurements": count, "misfit": misfit, "surprise": surprise}
    return found, judged("Conditioned field", checks, source, **entries, **numbers)


@kernel()
def _krige(
    covariance: Covariance, new: Measurements, earlier: Measurements | None
) -> tuple[Measurements, Kriging, jax.Array, jax.Array]:
    given = new if earlier is None else jax.tree.map(lambda *parts: jnp.concatenate(parts), new, earlier)
    # Draws depend on the order of the measurements, so these are put in an order of their own.
    order = jnp.argsort(scattered.tilt(jax.lax.stop_gradient(given.sites)))
    found = factorised(covariance, jax.tree.map(lambda part: part[order], given))
    cross, scores = jax.lax.stop_gradient((found.whitened(given.sites), found.scores))
    spread = safe.sqrt(covariance._diagonal(given.sites).max()) + jnp.abs(given.gaps).max()
    misfits = safe.divide(jnp.where(given.noise == 0, jnp.abs(cross @ scores - given.gaps), 0), spread)
    return given, found, jax.lax.stop_gradient(misfits), jnp.sqrt((scores**2).mean())


@kernel()
def factorised(covariance: Covariance, data: Measurements) -> Kriging:
    """Kriging from measurements in their present order."""
    factor, _ = conditioning.stable_cholesky(
        covariance._matrix(data.sites, data.sites) + jnp.diag(data.noise)
    )
    return Kriging(
        data, Whitened(covariance, data.sites, factor), solve_triangular(factor, data.gaps, lower=True)
    )
