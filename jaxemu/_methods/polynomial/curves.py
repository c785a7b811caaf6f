"""Standardised observations of several functions, padded to common shapes. NumPy where values are known."""

from typing import NamedTuple

import numpy as np

from jaxemu._inputs.replicates import Replicates, resolution, site_numbers
from jaxemu._staging.tracing import Data, is_traced, namespace
from jaxemu._types import PyTree
from jaxemu_kernels.staging import bucket


class Curves(NamedTuple):
    """Functions observed at `x`, which has a first axis of length one where they share their points."""

    # Each is a JAX array inside a kernel and a NumPy array outside, and only one of them fits any given use.
    x: PyTree
    """`(R or 1, n, d)`."""
    y: PyTree
    """`(R, n)`, zero where not observed."""
    rows: PyTree
    """`(R, n)`, one where observed and else zero."""

    def take(self, indices: Data, keep: Data | None = None) -> "Curves":
        """The curves at `indices`; one that `keep` is false for becomes padding."""
        xp = namespace(self, indices)
        x, y, rows = (xp.asarray(array) for array in self)
        rows = rows[indices] if keep is None else xp.where(keep[:, None], rows[indices], 0)
        return Curves(x if len(x) == 1 else x[indices], y[indices] * rows, rows)

    @property
    def room(self) -> int:
        """A padded number of points that nearby sizes share. It is coarser where padding costs little."""
        points = self.y.shape[1]
        return bucket(points, steps=2 if points <= 64 and not is_traced(self, results=True) else 4)

    def padded(self, size: int, length: int) -> "Curves":
        """With `size` curves of `length` points."""
        xp, points = namespace(self), (0, length - self.y.shape[1])
        curves = (0, size - len(self.y))
        x = xp.pad(self.x, ((0, 0) if len(self.x) == 1 else curves, points, (0, 0)), mode="edge")
        return Curves(x, xp.pad(self.y, (curves, points)), xp.pad(self.rows, (curves, points)))

    def merged(self) -> tuple["Curves", np.ndarray]:
        """Known curves with the mean of each site's runs, and each curve's variance of a run that this hides.

        A point's replicate would stand in for it when it is left out, and make any fit look good.
        """
        (count, length), none = self.y.shape, np.zeros(len(self.y))
        # Quantiles of a law on a half line crowd at its end, where only their ratios tell them apart.
        keys = np.log(self.x, out=self.x.copy(), where=(self.x > 0).all(axis=(0, 1), keepdims=True))
        gaps: PyTree = np.diff(np.sort(keys[..., 0], axis=1), axis=1)
        if (gaps > resolution()).all():
            return self, none
        owners = np.repeat(np.arange(len(keys)), length)
        sites = site_numbers(np.c_[keys.reshape(len(owners), -1), owners]).reshape(-1, length)
        sites = sites - sites.min(axis=1, keepdims=True)
        if (sites.max(axis=1) == length - 1).all():
            return self, none
        width = int(sites.max()) + 1
        groups = Replicates((sites + width * np.arange(count)[:, None]).ravel(), count * width)
        y, rows = self.y.reshape(-1, 1), self.rows.reshape(-1, 1)
        runs, means = groups.total(rows).reshape(count, width), groups.average(y, rows)
        if runs.max() < 2:
            return self, none
        scatter = (rows * (y - groups.spread(means)) ** 2).reshape(count, length).sum(axis=1)
        seen = runs > 0
        within = scatter / np.maximum((runs - seen).sum(axis=1), 1)
        hidden = within * (seen - seen / np.maximum(runs, 1)).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        x = np.repeat(self.x[:, :1], width, axis=1)
        x[np.arange(len(x))[:, None], sites] = self.x
        return Curves(x, means.reshape(count, width).astype(y.dtype), seen.astype(y.dtype)), hidden

    def sites(self) -> Replicates:
        """The replicates among the points of curves that share them. Unlike `merged`, this works under a trace."""
        return Replicates(site_numbers(self.x[0]), self.x.shape[1])

    def representatives(self, count: int, eligible: Data | None = None) -> tuple[Data, Data]:
        """Indices of `count` curves that span the range of averages, and which of them are not padding."""
        counts = self.rows.sum(axis=1)
        averages = (self.y + 0.01 * self.y**2).sum(axis=1) / namespace(self).maximum(counts, 1)
        return evenly(averages, counts > 0 if eligible is None else eligible, count)

    def thinned(self, count: int) -> "Curves":
        """With at most `count` points a curve."""
        if self.y.shape[1] <= count:
            return self
        xp = namespace(self)
        x = xp.broadcast_to(self.x, (len(self.y), *self.x.shape[1:]))
        slant = np.sqrt(np.arange(2, x.shape[2] + 2, dtype=x.dtype))
        indices, keep = evenly((x * slant[None, None]).sum(axis=2) + 1e-4 * self.y, self.rows > 0, count)
        rows = keep.astype(self.rows.dtype)
        x = xp.take_along_axis(x, indices[..., None], axis=1)
        return Curves(x, xp.take_along_axis(self.y, indices, axis=1) * rows, rows)


def evenly(keys: Data, eligible: Data, count: int) -> tuple[Data, Data]:
    """`count` of the eligible entries on the last axis, evenly spaced in the order of `keys`.

    The choice is the same however the entries are ordered. The second result is false for padding.
    """
    xp = namespace(keys, eligible)
    order = xp.argsort(xp.where(eligible, keys, np.inf), axis=-1, stable=True)
    available = eligible.sum(axis=-1, keepdims=True).astype(keys.dtype)
    slots = np.arange(count, dtype=keys.dtype).reshape((1,) * (keys.ndim - 1) + (count,))
    ranks = xp.where(available > count, (slots + 0.5) * available / count, slots)
    ranks = xp.minimum(ranks, keys.shape[-1] - 1).astype(np.int32)
    return xp.take_along_axis(order, ranks, axis=-1), slots < available
