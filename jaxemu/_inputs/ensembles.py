"""The check of an ensemble: several fields on one grid."""

import numpy as np

from jaxemu._errors import InputError
from jaxemu._staging.tracing import Data, is_traced
from jaxemu._types import Numbers

from .checks import as_array


def as_ensemble(fields: Numbers, name: str, *, minimum: int = 1, grid: tuple[int, ...] | None = None) -> Data:
    """`(R, *grid)` fields on 1 to 3 axes. NaN marks an inactive cell, which must be so in every field."""
    if isinstance(fields, list | tuple) and not is_traced(fields):
        shapes = [as_array(field, f"{name}[{i}]", missing=True).shape for i, field in enumerate(fields)]
        odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), None)
        if odd is not None:
            raise InputError(
                f"{name} must all have one shape, but field 0 has {shapes[0]} and field {odd} has "
                f"{shapes[odd]}; crop or resample them to one grid"
            )
    array = as_array(fields, name, missing=True)
    if grid is not None and array.shape[1:] != grid:
        hint = f"; pass a single field as {name}[None]" if array.shape == grid else ""
        wanted = ", ".join(map(str, grid))
        raise InputError(f"{name} must have shape (R, {wanted}), but has shape {array.shape}{hint}")
    if not 2 <= array.ndim <= 4 or 0 in array.shape[1:]:
        raise InputError(
            f"{name} must have shape (R, *grid), the fields first and then 1 to 3 axes of cells, but has "
            f"shape {array.shape}"
        )
    if len(array) < minimum:
        raise InputError(
            f"{name} holds {len(array)} field(s) on its first axis; at least {minimum} are needed "
            "(io.windows cuts many from one training image)"
        )
    if isinstance(array, np.ndarray):
        gaps = np.isnan(array)
        differs = gaps != gaps[:1]
        if differs.any():
            field, *cell = (int(i) for i in np.unravel_index(differs.argmax(), differs.shape))
            absent, present = (field, 0) if gaps[(field, *cell)] else (0, field)
            raise InputError(
                f"{name} has NaN cells that differ between fields: cell {tuple(cell)} is NaN in field {absent} "
                f"but not in field {present}; fill it in, or make it NaN (inactive) in every field"
            )
        if gaps[0].all():
            raise InputError(f"{name} is NaN in every cell; at least one must be active")
    return array
