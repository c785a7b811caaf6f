"""One draw of a rough field on a large grid, beside gaussianfft and GSTools."""

import math
from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, Timing, timed

CASES = {(1024, 1024): [20.0, 20.0], (100, 100, 50): [10.0, 10.0, 5.0]}


def neighbour_error(draw: np.ndarray, lengthscale: float) -> str:
    """How far one draw's variogram between neighbours along the first axis is from the exponential's."""
    return f"{np.mean(np.diff(draw, axis=0) ** 2) / 2 / -np.expm1(-1 / lengthscale) - 1:+.1%}"


def run(setting: Setting) -> Iterator[Row]:
    cases, key, ours = {(16, 16): [2.0, 2.0]} if setting.quick else CASES, jax.random.key(0), {}
    for shape, lengths in cases.items():
        grid = je.domains.Grid((shape[0] * setting.scale, *shape[1:]))
        field = je.random_field(je.covariance.Exponential(lengths), grid)
        ours[shape] = timed(lambda field=field: field.sample(key, num=1), repeats=10), grid.shape
    for shape, lengths in cases.items():
        draw, name = ours[shape][0], f"a draw of {' × '.join(map(str, ours[shape][1]))}"
        error = f"variogram of neighbours {neighbour_error(draw.result[0], lengths[0])}"
        if setting.scale > 1:
            yield Row(name, draw, errors=error)
            continue

        import gaussianfft
        import gstools

        # gaussianfft's range is three lengthscales.
        model = gaussianfft.variogram("exponential", *(3 * length for length in lengths))
        sizes = [value for size in shape for value in (size, 1.0)]
        theirs = timed(lambda model=model, sizes=sizes: gaussianfft.simulate(model, *sizes), repeats=5)
        rival = neighbour_error(theirs.result.reshape(shape, order="F"), lengths[0])
        yield Row(name, draw, "gaussianfft", theirs, "2.5×", f"{error}, rival {rival}")

        # GSTools sums a thousand waves at each cell, so its time is proportional to the cells.
        generator = gstools.SRF(gstools.Exponential(dim=len(shape), len_scale=lengths), seed=0)
        rows = max(shape[0] // 16, 2)
        axes = [np.arange(float(size)) for size in (rows, *shape[1:])]
        part = timed(lambda generator=generator, axes=axes: generator.structured(axes), repeats=0)
        whole = Timing(math.nan, 0.0, part.warm * shape[0] / rows, part.peak_mib)
        yield Row(name, draw, f"GSTools, scaled from {rows} rows", whole, "50×")
