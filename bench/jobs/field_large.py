"""The memory that a rough field on ten million cells takes."""

from collections.abc import Iterator

import jax

import jaxemu as je

from ..harness import Row, Setting, timed


def run(setting: Setting) -> Iterator[Row]:
    grid = je.domains.Grid((8, 8, 8) if setting.quick else (250, 250, 160))
    # A range this long needs the whole period, of twice the grid each way.
    covariance = je.covariance.Exponential([size / 6 for size in grid.shape])
    field = timed(lambda: je.random_field(covariance, grid), repeats=0)
    cells = f"{field.result.report.nodes:,} cells"
    yield Row(f"set-up on {cells}", field, errors=f"variogram within {field.result.report.error:.1e}")
    draw = timed(lambda: field.result.sample(jax.random.key(0), num=1), repeats=1)
    yield Row(f"a draw on {cells}", draw, target="4096 MiB")
