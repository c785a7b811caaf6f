"""An ensemble cut from a training image."""

import math
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._types import Numbers


def windows(image: Numbers, shape: Sequence[int], *, num: int = 1000) -> np.ndarray:
    """`(num, *shape)` windows, spread evenly over a training image; all there are, if that is fewer.

    `image` has an axis for each entry of `shape`, or one more in front that counts images. A window that
    would hold a NaN cell is never chosen. Windows overlap, so to hold some out cut the image in two first.

    >>> import numpy as np, jaxemu as je
    >>> image = np.arange(400.0).reshape(20, 20)
    >>> training, held_out = (je.io.windows(part, (5, 5), num=30) for part in (image[:12], image[12:]))
    >>> training.shape
    (30, 5, 5)
    """
    values, num = np.asarray(as_array(image, "image", missing=True)), as_count(num, "num")
    if not isinstance(shape, tuple | list) or not 1 <= len(shape) <= 3:
        raise InputError(
            f"shape must be the window's cells along 1 to 3 axes, such as (45, 45), not {shape!r}"
        )
    size = tuple(as_count(length, "shape") for length in shape)
    if (
        values.ndim - len(size) not in (0, 1)
        or values.size == 0
        or np.less(values.shape[-len(size) :], size).any()
    ):
        raise InputError(f"a window of shape {size} does not fit in an image of shape {values.shape}")
    images = values.reshape(-1, *values.shape[-len(size) :])
    axes = tuple(range(1, images.ndim))
    holes = np.isnan(images)
    for axis, length in zip(axes, size, strict=True):
        holes = np.lib.stride_tricks.sliding_window_view(holes, length, axis).any(axis=-1)
    if holes.all():
        raise InputError(f"every window of shape {size} holds a NaN cell of image; use smaller windows")
    corners = _spread(np.logical_not(holes), num)
    check_limit(len(corners[0]) * math.prod(size), 2**30, "the number of values in the windows", "lower num")
    return np.lib.stride_tricks.sliding_window_view(images, size, axes)[corners]


def _spread(allowed: np.ndarray, num: int) -> tuple[np.ndarray, ...]:
    """`num` allowed corners from the widest lattice that has enough."""
    stride = math.ceil((allowed.size / num) ** (1 / max(sum(n > 1 for n in allowed.shape[1:]), 1))) + 1
    while True:
        starts = [0, *((n - 1) % stride // 2 for n in allowed.shape[1:])]
        steps = [1] + [stride] * (allowed.ndim - 1)
        lattice = allowed[tuple(slice(a, None, b) for a, b in zip(starts, steps, strict=True))]
        if stride == 1 or lattice.sum() >= num:
            corners = np.argwhere(lattice) * steps + starts
            count = min(num, len(corners))
            return tuple(corners[(2 * np.arange(count) + 1) * len(corners) // (2 * count)].T)
        stride = min(stride - 1, math.ceil(0.9 * stride))
