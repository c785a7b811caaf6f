"""The choices around Nyström's method: how many modes to find and, on a box or a shape, on which nodes."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._methods.expansion.functions import Profile, matrix_at
from jaxemu._methods.expansion.truncation import Expansion, Request, count_modes, padded, suffices
from jaxemu._staging.tracing import Data, namespace, on_host, to_device
from jaxemu.covariance._base import Covariance
from jaxemu.domains._region import Region
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from . import _lowrank, _nystrom

_NODES = 1792
_NODES_PER_MODE = 4
# The numbers of modes to try for `explained`. Each fills a size of compiled code, with its guard.
_MESH_MODES = (58, 122, 250, 506)
_RULE_MODES = (58, 122, 442, 1018)


def expand(covariance: Covariance, region: Region, request: Request) -> Expansion:
    """The modes that were asked for, or as many as the limits allow."""
    fixed = region.nodes is not None
    if not fixed:
        limit = _nystrom.MAX_DENSE // _NODES_PER_MODE
        check_limit(request.modes or 0, limit, "modes", "keep fewer, or use a separable covariance or a Mesh")
    plan, ladder = _Plan(covariance, region, request), _MESH_MODES if fixed else _RULE_MODES
    found, nodes, weights = plan.solve(request.modes or ladder[0])
    while (
        request.modes is None and not suffices(found, request) and found.usable < min(len(nodes), ladder[-1])
    ):
        needed = _modes_needed(found, request)
        # A spectrum that is out of reach is not worth the largest rule.
        rungs = [
            m for m in (ladder if fixed or needed < 1.2 * ladder[-1] else ladder[:-1]) if m > found.usable
        ]
        if not rungs:
            break
        before = found.usable
        found, nodes, weights = plan.solve(next((m for m in rungs if m >= 0.8 * needed), rungs[-1]))
        if found.usable <= before:
            break
    count = request.modes or count_modes(np.asarray(found.values), found.total, None, request.explained)[0]
    found = _nystrom.oriented(found, nodes, weights, min(count, found.usable))
    return found if fixed else found._replace(basis=dataclasses.replace(found.basis, table=None))


def _modes_needed(found: Expansion, request: Request) -> float:
    """For `explained`, if the variance left goes on falling as a power of the number of modes."""
    left = [
        max(float(1 - found.values[:count].sum() / found.total), 1e-16)
        for count in (found.usable // 2, found.usable)
    ]
    power = max(math.log2(left[0] / left[1]), 0.1)
    return float(found.usable * (left[1] / max(1 - request.explained, 1e-16)) ** (1 / power))


@kernel()
def _disagreement(
    covariance: Covariance, basis: Profile, values: jax.Array, nodes: jax.Array, weights: jax.Array
) -> jax.Array:
    """How far the modes' Rayleigh quotients under another rule are from `values`, over the first."""
    covariance, basis, values, nodes, weights = jax.lax.stop_gradient(
        (covariance, basis, values, nodes, weights)
    )
    modes = safe.divide(basis(nodes), safe.sqrt(values)[None, :])
    weighted = weights[:, None] * modes
    energies = (weighted * _nystrom.times(covariance, nodes, nodes, weighted)).sum(axis=0)
    return safe.divide(
        jnp.abs(safe.divide(energies, (weighted * modes).sum(axis=0)) - values).max(), values[0]
    )


class _Plan:
    """Remembers the rule that an accuracy has called for, while the number of modes grows."""

    def __init__(self, covariance: Covariance, region: Region, request: Request) -> None:
        self.covariance, self.region, self.request = covariance, region, request
        self.total, self.shares, self.smooth = _NODES, np.ones(region.rank), None

    def solve(self, modes: int) -> tuple[Expansion, Data, Data]:
        region, request = self.region, self.request
        if region.nodes is not None:
            nodes, weights = region.rule(self.total, self.shares)
            most = None if request.modes else len(nodes)
            return self._on(nodes, weights, min(modes, len(nodes)), most), nodes, weights
        self.total = max(self.total, _NODES_PER_MODE * modes)
        while True:
            nodes, weights = region.rule(self.total, self.shares)
            found = self._on(nodes, weights, modes, None)
            coarser = padded(*region.rule(self.total * max(0.8**region.rank, 0.5), self.shares, 2))
            gap = on_host(_disagreement(self.covariance, found.basis, to_device(found.values), *coarser))
            found = found._replace(error=namespace(gap).maximum(found.error, gap))
            if request.traced or not self._refine(found):
                return found, nodes, weights

    def _on(self, nodes: Data, weights: Data, modes: int, most: int | None) -> Expansion:
        if len(nodes) > _nystrom.MAX_DENSE and not self.request.traced:
            metric = self._metric(np.asarray(nodes))
            found = _lowrank.solve(
                self.covariance, np.asarray(nodes), np.asarray(weights), metric, modes, self.request.tol
            )
            if found is not None:
                return found
        return _nystrom.solve(self.covariance, nodes, weights, self.region.dimension, modes, most)

    def _metric(self, nodes: np.ndarray) -> np.ndarray:
        """The inverse of the lengthscales, where the covariance names them."""
        named = getattr(getattr(self.covariance, "covariance", None), "lengthscale", 1.0)
        rates = np.ones(self.region.dimension) / jax.device_get(named)
        return rates / max((np.ptp(nodes[:, : len(rates)], axis=0) * rates).max(), 1e-30)

    def _refine(self, found: Expansion) -> bool:
        """Move to a better rule if there is need and room. A smooth covariance is worth all its digits."""
        tight = min(self.request.tol, 1e-7 if found.values.dtype == np.float64 else 1e-4)
        if not found.error > tight or max(self.total, found.nodes or 0) >= _nystrom.MAX_DENSE:
            return False
        before = self.shares
        if self.smooth is None:
            self.smooth, self.shares = self._survey()
        if not self.smooth and found.error <= self.request.tol:
            self.shares = before
            return False
        if np.ptp(np.log(self.shares / before)) < 0.5:
            self.total = 4096 if self.total < 4000 else _nystrom.MAX_DENSE
        return True

    def _survey(self) -> tuple[bool, np.ndarray]:
        """Whether the covariance is smooth, and its share of the nodes, on a line in each direction."""
        ranks, t = [], (1 - np.cos(np.linspace(0, np.pi, 192))) / 2
        for direction in np.eye(self.region.rank):
            points = self.region.place(np.where(direction[None, :] > 0, t[:, None], 0.4375))
            matrix = jax.device_get(matrix_at(self.covariance, to_device(points)))
            values = np.linalg.eigvalsh(np.nan_to_num(matrix))
            ranks.append([(values > level * values[-1]).sum() for level in (1e-2, 1e-7, 1e-13)])
        rough, fine, finest = np.array(ranks).T
        # A smooth covariance's eigenvalues fall geometrically, a rough one's as a power.
        smooth = bool((finest <= np.minimum(2.2 * fine + 2, 150)).all())
        return smooth, (fine if smooth else rough) + 3.0
