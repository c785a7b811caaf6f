"""The four crosses of the tensor-train paper beside teneva, and all of its Example 3."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxemu as je

from .. import tt_examples as examples
from ..harness import Row, Setting, Timing, timed


@dataclasses.dataclass(frozen=True)
class Case:
    """A function of `order` points of a shape, our `tol`, and teneva's settings for an error a little above."""

    name: str
    shape: Any
    order: int
    tol: float
    nodes: tuple[int, ...]
    growth: int
    sweeps: int

    @property
    def dimension(self) -> int:
        return self.order * len(self.nodes)

    def function(self, u: jax.Array) -> jax.Array:
        """The last point's directions come in reverse, which keeps the ranks low for both libraries."""
        u = u.reshape(self.order, -1)
        return examples.gaussian(*self.shape(jnp.concatenate([u[:-1], u[-1:, ::-1]])))

    def error(self, train: Callable[[np.ndarray], Any]) -> float:
        u = np.random.default_rng(1).random((2000, self.dimension))
        exact = np.asarray(jax.jit(jax.vmap(self.function))(u))
        return float(np.linalg.norm(np.asarray(train(u)) - exact) / np.linalg.norm(exact))


def cases() -> list[Case]:
    saddle, shell = examples.saddle(), examples.shell()
    return [
        Case("saddle covariance", saddle, 2, 1e-6, (14, 14), 8, 3),
        Case("saddle third cumulant", saddle, 3, 2e-5, (14, 14), 23, 3),
        Case("shell covariance", shell, 2, 1e-5, (7, 17, 17), 9, 4),
        Case("shell third cumulant", shell, 3, 2e-3, (6, 14, 14), 30, 2),
    ]


def run(setting: Setting) -> Iterator[Row]:
    if not setting.quick:
        yield _example_3(setting)
    # A cross has no size but its accuracy, so the scale tightens that.
    chosen = cases()[: 1 if setting.quick else None]
    ours = [_ours(case, case.tol / setting.scale) for case in chosen]
    for case, timing in zip(chosen, ours, strict=True):
        name, errors = f"TT-cross, {case.name}", f"{case.error(timing.result):.1e}"
        if setting.scale > 1:
            yield Row(name, timing, errors=f"{errors}, largest rank {max(timing.result.ranks)}")
        else:
            theirs, error = _teneva(case)
            yield Row(name, timing, "teneva", theirs, "3×", f"{errors} and {error:.1e}")


def _example_3(setting: Setting) -> Row:
    arguments = {"tol": 1e-5 / setting.scale, "explained": 1, "third_cumulant": examples.gaussian}
    shell, covariance, key = examples.shell(), je.covariance.Gaussian(1.0), jax.random.key(0)
    timing = timed(lambda: je.tt_kl(covariance, shell, key=key, **arguments), repeats=1)
    errors = f"trains {timing.result.report.error:.1e}, {timing.result.report.cumulant_error:.1e}"
    return Row("tensor-train KL, shell with third cumulant", timing, target="60 s cold, 2 GiB", errors=errors)


def _ours(case: Case, tol: float) -> Timing:
    box, function = je.domains.Box([0] * case.dimension, [1] * case.dimension), case.function
    return timed(lambda: je.tt_cross(function, box, key=jax.random.key(0), tol=tol))


def _teneva(case: Case) -> tuple[Timing, float]:
    """teneva calls the same compiled function, and is told the nodes and the sweeps that it needs."""
    import teneva

    counts = case.nodes * (case.order - 1) + case.nodes[::-1]
    axes = np.concatenate([(1 + np.cos(np.pi * np.arange(n) / (n - 1))) / 2 for n in counts])
    offsets, compiled = np.cumsum([0, *counts[:-1]]), jax.jit(jax.vmap(case.function))

    def function(indices: np.ndarray) -> np.ndarray:
        u = np.pad(axes[indices + offsets], ((0, -len(indices) % 1024), (0, 0)))
        return np.concatenate([compiled(block) for block in np.split(u, len(u) // 1024)])[: len(indices)]

    def cross() -> list[np.ndarray]:
        start = teneva.rand(list(counts), 1, seed=0)
        return teneva.cross(function, start, nswp=case.sweeps, dr_min=case.growth, dr_max=case.growth)

    # Its comparison of each sweep with the one before would take most of its time and memory.
    with mock.patch.object(teneva, "accuracy", return_value=1.0):
        timing = timed(cross, repeats=2)
    coefficients = teneva.func_int(timing.result)
    return timing, case.error(lambda u: teneva.func_get(u, coefficients, 0.0, 1.0))
