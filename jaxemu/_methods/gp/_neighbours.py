"""The solver for many sites: landmarks carry what is global, and near neighbours the rest.

The coefficients of a `Split`'s terms come from one least-squares problem, in which the remainder and the noise have
Vecchia's approximation. This is the full-scale approximation of Gyger, Furrer and Sigrist. Its landmarks average
the noise over all the sites and bridge gaps, which neighbours alone cannot do.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._saved import saved
from jaxemu._staging.tracing import on_host
from jaxemu._types import PyTree
from jaxemu_kernels.gp import kriging, tree
from jaxemu_kernels.linalg.qr import qr
from jaxemu_kernels.staging import kernel, map_blocks

from ._dense import least_jitter
from ._local import Kriged, Split, cloud
from ._solver import Predictor, Prior, Solver

LADDER = (0, 16, 32, 64, 128, 256)
"""The numbers of neighbours among which a fit chooses."""
FEW = 32
_SLACK = 1.005
"""Fewer neighbours are taken if they leave a new run's variance within this factor of the least, nearly everywhere.

It is tight because neighbours also mend what a wrong covariance misses, which its own variances cannot show."""
_PROBES = 256
_JUDGED, _MOST_JUDGED = 4096, 16384
_MOST_GUIDED = 2**17
_BLOCK_LEAVES = 4
_CHUNK_SITES = 2048
_PAIR_WORK = 2**28


class Counts(NamedTuple):
    """Numbers of neighbours."""

    many: int | None = None
    """Of a prediction. `None` is still to be chosen."""
    few: int = FEW
    """Where every site needs its own."""


def _regress(split: Split, values: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """The lower factor of the coefficients' precision, their mean, the misfit, and the sites' conditional deviations.

    Each block of sites is whitened given the `count` nearest earlier ones. The rows are folded into a QR factor,
    since the normal equations would lose all of float32's digits.
    """
    order, dtype, search = split.order, values.dtype, split.searcher(count)
    blocks = order.reshape(max(len(order) // _BLOCK_LEAVES, 1), -1)
    size, width = blocks.shape[1], split.rank + 1 + len(split.trend)
    each = min(len(blocks), 2 ** int(math.log2(_CHUNK_SITES / size)))

    def whiten(rows: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        block, centre, before = rows
        sites = jnp.concatenate([search(centre, before), block], axis=1)
        terms, factors = split.remainder(sites)
        columns = jnp.concatenate([terms, jnp.where(sites[:, :, None] >= 0, values[sites], 0)], axis=2)
        deviations = jnp.diagonal(factors, axis1=1, axis2=2)
        return kriging.solve_lower(factors, columns)[:, -size:], deviations[:, -size:]

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def fold(
        carry: tuple[jax.Array, ...], rows: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, ...], jax.Array]:
        root, loadings, misfit = carry
        white, deviations = map_blocks(whiten, rows, size=split.batch(size + count))
        white = white.reshape(each * size, -1)
        rotation, root = qr(jnp.concatenate([root, white[:, :width]]))
        stacked = jnp.concatenate([loadings, white[:, width:]])
        loadings = rotation.T @ stacked
        return (root, loadings, misfit + ((stacked - rotation @ loadings) ** 2).sum(axis=0)), deviations

    starts = size * jnp.arange(len(blocks), dtype=jnp.int32)
    rows = (blocks, tree.centres(split.points, order, len(blocks)), starts)
    # The trend's prior is flat to within rounding.
    prior = jnp.diag(np.where(np.arange(width) < split.rank, 1, np.finfo(dtype).eps ** 0.5).astype(dtype))
    (root, loadings, misfit), deviations = lax.scan(
        fold,
        (prior, jnp.zeros((width, values.shape[1]), dtype), jnp.zeros_like(values[0])),
        tuple(part.reshape(-1, each, *part.shape[1:]) for part in rows),
    )
    return root.T, kriging.solve_lower(root.T, loadings, transpose=True), misfit, deviations


@saved("gp.neighbours")
class Neighbours(Solver):
    """Time and memory are linear in the number of sites. It is its own `mean`."""

    split: Split
    present: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    values: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    noise: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    scale: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    root: jax.Array
    """The lower factor of the coefficients' precision."""
    coefficients: jax.Array
    determinant: jax.Array
    least: jax.Array
    many: int = eqx.field(static=True)
    few: int = eqx.field(static=True)

    @classmethod
    def condition(
        cls, prior: Prior, values: jax.Array, noise: jax.Array, scale: jax.Array, few: int
    ) -> tuple[Self, jax.Array, jax.Array]:
        """As `Dense.condition`. Predictions have no neighbours until `using` gives them some."""
        present, share = prior.present, least_jitter(prior.present)
        split = Split.of(
            prior, noise, share * (prior.covariance._diagonal(prior.points) @ present) / present.sum()
        )
        root, coefficients, misfit, deviations = _regress(split, values, 2 * few)
        logs = jnp.log(deviations).sum() + jnp.log(jnp.abs(jnp.diagonal(root)[: split.rank])).sum()
        parts = (root, coefficients, 2 * logs, deviations.min() ** 2)
        return cls(split, present, values, noise, scale, *parts, 0, few), misfit, share  # pyright: ignore[reportCallIssue]

    def using(self, many: int) -> Self:
        """The same, with so many neighbours for a prediction."""
        return dataclasses.replace(self, many=many)

    def conditioned(self, prior: Prior, values: jax.Array, noise: jax.Array) -> Self:
        return self.condition(prior, values, noise, self.scale, self.few)[0].using(self.many)

    @property
    def prior(self) -> Prior:
        return Prior(self.split.covariance, self.split.trend, self.split.points, self.present)

    @property
    def mean(self) -> Self:  # pyright: ignore[reportIncompatibleVariableOverride, reportIncompatibleMethodOverride]
        return self

    @property
    def judged(self) -> np.ndarray | slice:
        size = self.present.shape[-1]
        if size <= max(_JUDGED, self.many):
            return slice(None)
        count = min(max(_JUDGED, size // 16), _MOST_JUDGED, size)
        return np.sort(np.random.default_rng(0).choice(size, count, replace=False))

    @property
    def shared_work(self) -> int:
        """Nearly all of a prediction's work is in its weights, which are the same for every draw."""
        return 8 * self.many

    @property
    def free_terms(self) -> int:
        return self.root.shape[-1]

    def _estimate(self, kriged: Kriged) -> tuple[jax.Array, jax.Array]:
        """The means, and `(r + q, m)` roots of the covariance that the coefficients' uncertainty adds."""
        near = jnp.einsum("mi,mik->mk", kriged.weights, self.values[kriged.sites])
        return kriged.terms @ self.coefficients + near, kriging.solve_lower(self.root, kriged.terms.T)

    def _remaining(self, points: jax.Array, kriged: Kriged) -> jax.Array:
        """The remainder's variance, which is a difference, and so no less than its rounding."""
        return jnp.maximum(
            kriged.variance, float(jnp.finfo(points.dtype).eps) * self.split.covariance._diagonal(points)
        )

    def predict(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        split = self.split.tabled(len(points) * self.many)

        def block(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            kriged = split.krige(points, self.many)
            mean, added = self._estimate(kriged)
            return mean, self._remaining(points, kriged) + (added**2).sum(axis=0)

        return map_blocks(block, points, size=4096)

    def __call__(self, points: jax.Array) -> jax.Array:
        return self.predict(points)[0]

    def variance(self, points: jax.Array) -> jax.Array:
        return self.predict(points)[1]

    def guide(self, left_out: jax.Array) -> tuple[Self, jax.Array]:
        if len(self.present) <= _MOST_GUIDED:
            return self.using(min(self.many, self.few)), left_out
        # The landmarks alone, on which one of so many runs has no weight.
        return self.using(0), self.using(0)(self.split.points[self.judged])

    def shifted(self, level: jax.Array) -> Self:
        """The mean with `level` added."""
        coefficients = self.coefficients.at[self.split.rank].add(level)
        return dataclasses.replace(self, values=self.values + level, coefficients=coefficients)

    def log_determinant(self) -> jax.Array:
        return self.determinant

    def diagonal(self) -> tuple[jax.Array, jax.Array]:
        return self.split.covariance._diagonal(self.split.points) + self.split.noise, self.least

    def correction(self, draw: Predictor, noise: jax.Array, white: jax.Array, *, centred: bool) -> Self:
        # The draw's own coefficients give way to a draw of the posterior's, so no regression is needed.
        split = self.split
        own = jnp.pad(
            kriging.solve_lower(split.factor, draw(split.landmarks)), ((0, 1 + len(split.trend)), (0, 0))
        )
        coefficients = kriging.solve_lower(self.root, white, transpose=True) - own
        values = -noise - map_blocks(draw, split.points, size=4096) if self.many else noise
        if not centred:
            coefficients, values = coefficients + self.coefficients, values + self.values
        return dataclasses.replace(self, values=values, coefficients=coefficients)

    def rounding(self) -> jax.Array:
        return jnp.zeros_like(self.scale)

    def covariance(self, points: jax.Array, others: jax.Array) -> jax.Array:
        # A pair costs the square of the neighbours, so the remainder's correlations of many pairs come from fewer.
        count = min(self.many, max(math.isqrt(_PAIR_WORK // (len(points) * len(others))) - 1, 0))

        def parts(points: jax.Array) -> tuple[Kriged, jax.Array, jax.Array]:
            fine = self.split.krige(points, self.many)
            rough = fine if count == self.many else self.split.krige(points, count)
            ratio = self._remaining(points, fine) / self._remaining(points, rough)
            return rough, jnp.sqrt(ratio), self._estimate(fine)[1]

        first = parts(points)
        (ours, sizes, added), (theirs, sizes2, added2) = first, first if others is points else parts(others)
        remainder = self.split.error_covariance(points, ours, others, theirs)
        return sizes[:, None] * remainder * sizes2[None, :] + added.T @ added2

    def leave_one_out(self, sites: np.ndarray | slice = slice(None)) -> tuple[jax.Array, jax.Array]:
        chosen = jnp.arange(len(self.present), dtype=jnp.int32)[sites]
        split = self.split.tabled(len(chosen) * self.many)

        def block(own: jax.Array) -> tuple[jax.Array, jax.Array]:
            points, real = self.split.points[own], self.present[own] > 0.5
            kriged = split.krige(points, self.many, own)
            mean, added = self._estimate(kriged)
            variance, added = self._remaining(points, kriged) + self.split.noise[own], (added**2).sum(axis=0)
            # The coefficients have seen the site, and its leverage takes that back. Approximate, it can pass one.
            kept = jnp.maximum(1 - added / variance, variance / (variance + 100 * added))
            residual = jnp.where(real[:, None], (self.values[own] - mean) / kept[:, None], 0)
            return residual, jnp.where(real, variance / kept, 1)

        return map_blocks(block, chosen, size=4096)


@kernel()
def _variances_by_count(posterior: Neighbours) -> jax.Array:
    """A new run's variance at each probe with each count of `LADDER`. One factor holds those of fewer neighbours."""
    split, order = posterior.split, posterior.split.order
    most = min(LADDER[-1], len(split.points))
    search, prefixes = split.searcher(most + 1), np.arange(most + 1)[None, :] <= np.array(LADDER)[:, None]
    prefixes[0] = False

    def block(points: jax.Array) -> jax.Array:
        alone, sites = split.alone(points), search(points, None)
        own = (split.points[sites] == points[:, None, :]).all(axis=2)
        theirs, factors, white = split.whitened(points, alone, jnp.where(own, -1, sites))
        used = prefixes[None, :, : sites.shape[1]].astype(points.dtype) * white.swapaxes(1, 2)
        terms = alone.terms[:, None, :] - used @ kriging.solve_lower(factors, theirs)
        added = kriging.solve_lower(posterior.root, terms.reshape(-1, terms.shape[2]).T) ** 2
        left = jnp.maximum(alone.variance[:, None] - (used**2).sum(axis=2), 0)
        return left + added.sum(axis=0).reshape(left.shape) + split.noise[sites[:, :1]]

    return map_blocks(block, cloud(split.points, order, _PROBES), size=split.batch(most))


def enough_neighbours(posterior: Neighbours) -> int:
    """The fewest neighbours that predict nearly as well as the most, by the process's own variances."""
    variances = on_host(_variances_by_count(posterior))
    ratios = np.quantile(variances / np.maximum(variances[:, -1:], 1e-30), 0.98, axis=0)
    return LADDER[int(np.argmax(ratios <= _SLACK))]


def with_like_counts(trees: list[PyTree]) -> list[PyTree]:
    """Trees that differ only in their numbers of neighbours, each given the most."""

    def most(*nodes: object) -> list[object]:
        many = max((node.many for node in nodes if isinstance(node, Neighbours)), default=0)
        return [node.using(many) if isinstance(node, Neighbours) else node for node in nodes]

    flat = [jax.tree.flatten(own, is_leaf=lambda node: isinstance(node, Neighbours)) for own in trees]
    columns = [most(*nodes) for nodes in zip(*(leaves for leaves, _ in flat), strict=True)]
    return [flat[0][1].unflatten(leaves) for leaves in zip(*columns, strict=True)]
