"""A rough field on an irregular mesh of a million nodes."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed


def irregular(side: int) -> je.domains.Mesh:
    """Quadrilaterals on the unit square, whose nodes are graded and then moved by up to a fifth of a cell."""
    square = je.domains.Box([0, 0], [1, 1])
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, (side**2, 2)) / side
    return je.domains.Mesh(np.expm1(square.grid(side) + moves) / np.expm1(1), square.mesh(side).cells)


def run(setting: Setting) -> Iterator[Row]:
    mesh = irregular(12 if setting.quick else 1000)
    options = {"neighbours": 30} if setting.quick else {}
    field = timed(lambda: je.random_field(je.covariance.Exponential(0.05), mesh, **options), repeats=0)
    report = field.result.report
    nodes = f"a mesh of {report.nodes:,} nodes"
    yield Row(
        f"set-up on {nodes}", field, target="120 s, 4096 MiB", errors=f"variogram within {report.error:.1%}"
    )
    yield Row(
        f"a draw on {nodes}", timed(lambda: field.result.sample(jax.random.key(0), num=1)), target="1 s"
    )
