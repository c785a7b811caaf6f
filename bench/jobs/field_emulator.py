"""Table 1 of DiazDelaO and Adhikari: one realisation at all nodes, emulated and evaluated directly."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed

SD = 0.3
PUBLISHED = {
    10: (9.56, 0.07),
    15: (19.92, 0.24),
    20: (34.43, 0.75),
    30: (76.23, 6.05),
    40: (131.29, 17.76),
    50: (273.18, 59.66),
}
"""For each side of the square, the paper's seconds for direct evaluation and for its emulator."""


def paper_field(side: int) -> tuple[Any, je.domains.Mesh]:
    """The paper's field and its mesh of unit squares."""
    box = je.domains.Box([0, 0], [side, side])
    covariance = je.covariance.Exponential(1 / 0.03, SD**2, separable=True)
    return je.kl(covariance, box, mean=50.0, modes=10), box.mesh(side + 1)


def emulated(function: Any, mesh: je.domains.Mesh) -> jax.Array:
    """The paper's emulator, at all nodes."""
    family = je.covariance.Gaussian(float(mesh.points.max()) / 2)
    return je.emulate_field(function, mesh, key=jax.random.key(1), covariance=family).mean()


def run(setting: Setting) -> Iterator[Row]:
    sides = (
        [10] if setting.quick else list(PUBLISHED) if setting.scale == 1 else [round(50 * setting.scale**0.5)]
    )
    for side in sides:
        field, mesh = paper_field(side)
        function = functools.partial(field.realize, field.sample_latent(jax.random.key(0), num=1)[0])
        ours = timed(functools.partial(emulated, function, mesh), repeats=1)
        direct = timed(functools.partial(function, mesh.points))
        error = np.sqrt(np.mean((ours.result - direct.result) ** 2)) / SD
        paper = (
            "; the paper took {} s directly and {} s to emulate".format(*PUBLISHED[side])
            if side in PUBLISHED
            else ""
        )
        target = "error under 1e-2" if side == 50 else ""
        name = f"field emulator, {(side + 1) ** 2} nodes"
        yield Row(
            name, ours, "direct evaluation", direct, target, f"RMS error {error:.1e} of the field's sd{paper}"
        )
