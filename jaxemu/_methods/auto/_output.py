"""The law of one output: a weighted mixture of its members' laws, held to the values that it can take."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.columns import Columns
from jaxemu._methods.design.features import Features
from jaxemu._model.blends import Blend
from jaxemu._model.bounded import Warp, Warped
from jaxemu._model.emulator import Emulator
from jaxemu._model.mixtures import Mixed
from jaxemu._model.predictive import Predictive, Scaled, UnitStudent, normal
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace
from jaxemu_kernels import safe

from ._networks import FOLDS, Networks
from ._support import Support


class Guide(NamedTuple):
    """What the networks are told of the base model at each point, on its scale."""

    mean: jax.Array
    """The best estimate."""
    location: jax.Array
    sd: jax.Array
    """With `location`, the base model's own law, which differs from `mean` in a plausible simulator."""
    excess: jax.Array
    """The epistemic variance over the noise's, less what is usual at the data."""


class Components(NamedTuple):
    """Normal mixtures, as `(networks, components, n)` arrays."""

    log_weights: jax.Array
    means: jax.Array
    scales: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """Each network's mean and variance, `(networks, 1, n)`."""
        weights = jnp.exp(self.log_weights)
        mean = (weights * self.means).sum(axis=1, keepdims=True)
        return mean, (weights * (self.scales**2 + (self.means - mean) ** 2)).sum(axis=1, keepdims=True)

    def moved(self, shift: jax.Array) -> "Components":
        """With the mean moved by about `(n,)` deviations.

        Up to one deviation this is an exponential tilt, which moves mass between separate modes and leaves a sharp
        one in place.
        """
        (mean, variance), shift = self.moments(), shift[None, None, :]
        tilt = jnp.tanh(shift) / jnp.sqrt(variance)
        logits = self.log_weights + tilt * (self.means - mean)
        means = self.means + tilt * self.scales**2 + (shift - jnp.tanh(shift)) * jnp.sqrt(variance)
        return Components(jax.nn.log_softmax(logits, axis=1), means, self.scales)


@saved("auto.ensemble")
class Ensemble(eqx.Module):
    """One member: networks that give the law of `(warp(y) - centre) / unit`, or else of the base model's residual."""

    networks: Networks
    warp: Warp | None
    centre: jax.Array | None
    unit: jax.Array | None

    def components(self, inputs: jax.Array) -> Components:
        log_weights, means, log_scales = self.networks(inputs)
        return Components(log_weights, means, jnp.exp(log_scales))

    def law(self, parts: Components, guide: Guide | None) -> Predictive:
        if self.centre is None or self.unit is None:
            assert guide is not None
            centre, unit = guide.location[:, None], guide.sd[:, None]
        else:
            centre, unit = self.centre, self.unit
            if guide is not None:
                # Networks do not know where the data end. The base model does.
                parts = parts.moved(safe.divide(guide.location - guide.mean, guide.sd))
                extra = guide.excess[None, None, :] * parts.moments()[1]
                parts = parts._replace(scales=jnp.sqrt(parts.scales**2 + extra))
        log_weights, means, scales = (part.reshape(-1, part.shape[-1]).T for part in parts)
        law = Scaled(centre + unit * means, unit * scales)
        return Mixed(warped(law, self.warp), jnp.exp(log_weights) / len(parts.means))


def warped(law: Predictive, warp: Warp | None) -> Predictive:
    return law if warp is None else Warped(law, warp)


def network_inputs(features: Data, level: Data) -> Data:
    """`(p + 1, n)`: features scaled to about unit variance, and the base model's standardised mean."""
    return namespace(features, level).concatenate([math.sqrt(3) * features.T, level[None]])


def jackknife(parts: Components) -> tuple[jax.Array, jax.Array]:
    """How far each network's mean lies from the ensemble's, scaled to the error of a fit, and a run's variance."""
    means, variances = (moment[:, 0] for moment in parts.moments())
    return math.sqrt(FOLDS - 1) * (means - means.mean(axis=0, keepdims=True)), variances.mean(axis=0)


@saved("auto.output")
class Output(eqx.Module):
    """A base model, ensembles of networks, or both."""

    support: Support
    features: Features | None
    base: Emulator | None
    entry: Columns | None
    """Takes the features, or the points where there are none, to the base model's standardised points."""
    warp: Warp | None = None
    """The scale on which the base model was fitted."""
    ensembles: tuple[Ensemble, ...] = ()
    weights: jax.Array | None = None
    """Of the base model and the ensembles, where there are both."""
    level: jax.Array | None = None
    """The centre and the unit of the base model's mean as an input, and the `excess` that is usual."""
    # The rest belongs to a plausible simulator.
    best: Emulator | None = None
    scores: jax.Array | None = None
    """Without a base model, standard normal numbers that weigh the networks' departures from their mean."""

    def _features(self, points: jax.Array) -> jax.Array:
        return points if self.features is None else jnp.asarray(self.features(points))

    def _base_law(self, model: Emulator, points: jax.Array) -> Predictive:
        assert self.entry is not None
        return model._predictive(self.entry.standardise(self._features(points)))

    def law(self, points: jax.Array) -> Predictive:
        """The laws of a new run at `(n, d)` standardised points."""
        if self.base is None:
            return self.combined(points, None, None)
        own = self._base_law(self.base, points)
        if not self.ensembles:
            return self.combined(points, own, None)
        assert self.level is not None
        location, variance = own.mean(), own.variance()
        if self.best is None:
            noise = self._base_law(self.base._plausible(None), points).variance()
            mean, excess = location, jnp.maximum(safe.divide(variance, noise) - 1 - self.level[2], 0)
        else:
            mean, excess = self._base_law(self.best, points).mean(), jnp.zeros_like(variance)
        guide = Guide(mean, location, safe.sqrt(variance), excess)
        return self.combined(points, own, guide)

    def _components(self, ensemble: Ensemble, points: jax.Array, guide: Guide | None) -> Components:
        known = guide is not None and self.level is not None
        level = (guide.mean - self.level[0]) / self.level[1] if known else 0 * points[:, 0]  # pyright: ignore
        return ensemble.components(jnp.asarray(network_inputs(self._features(points), level)))

    def combined(
        self, points: jax.Array, own: Predictive | None, guide: Guide | None, folds: jax.Array | None = None
    ) -> Predictive:
        """The laws, given the base model's `own`. With `(n,)` `folds`, each point has only that fold's networks."""
        if (
            isinstance(own, Scaled)
            and isinstance(own.unit, UnitStudent)
            and jax.tree.leaves((self.support, self.warp))
        ):
            own = normal(own.mean(), own.variance())  # Moments need many quantiles, and Student's are slow.
        laws = [] if own is None else [warped(own, self.warp)]
        for ensemble in self.ensembles:
            parts = self._components(ensemble, points, guide)
            if folds is not None:
                parts = Components(*(jnp.take_along_axis(a, folds[None, None, :], axis=0) for a in parts))
            if self.scores is not None:
                errors, variance = jackknife(parts)
                parts = parts.moved(self.scores @ errors / jnp.sqrt(FOLDS * variance))
            laws.append(ensemble.law(parts, guide))
        return self.support.restrict(laws[0] if self.weights is None else Blend(tuple(laws), self.weights))

    def variance_shares(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The shares of a new run's variance that are noise, and that more runs would remove."""
        if self.base is None:
            errors, noise = jackknife(self._components(self.ensembles[0], points, None))
            epistemic = (errors**2).mean(axis=0)
            return noise / (noise + epistemic), epistemic / (noise + epistemic)
        total, noise = (self._base_law(m, points).variance() for m in (self.base, self.base._plausible(None)))
        share = jnp.minimum(safe.divide(noise, total), 1)
        return share, 1 - share

    def plausible(self, key: jax.Array | None) -> "Output":
        """One simulator that the data allow: one draw of the base model, which moves every member."""
        if self.base is None:
            dtype = self.ensembles[0].networks.first.dtype
            return (
                self
                if key is None
                else dataclasses.replace(self, scores=jax.random.normal(key, (FOLDS,), dtype))
            )
        best = self.base._plausible(None)
        if key is None:
            return dataclasses.replace(self, base=best)
        path, pick = jax.random.split(key)
        fold = jax.random.randint(pick, (1,), 0, FOLDS)
        ensembles = tuple(
            dataclasses.replace(e, networks=jax.tree.map(lambda a: a[fold], e.networks))
            for e in self.ensembles
        )
        return dataclasses.replace(self, base=self.base._plausible(path), best=best, ensembles=ensembles)


class Fitted(NamedTuple):
    """One output's model, with what the report says of it."""

    output: Output
    members: tuple[str, ...]
    source: Report | None
    """The base model's report."""
    entries: dict[str, object]
    held_out: Predictive | None = None
    """Each run's law from members that did not see its site."""
    weights: np.ndarray | None = None
    scores: Data | None = None
    """Each member's mean negative log density of runs that it did not see."""
