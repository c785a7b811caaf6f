"""Names for the kinds of value that signatures share. Nothing here imports a heavy library."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import numpy.typing

if TYPE_CHECKING:
    import pandas as pd

    Numbers: TypeAlias = "jax.typing.ArrayLike | Sequence[Numbers] | pd.DataFrame | pd.Series"
    """Numbers as a caller may give them: one number, nested lists, an array, or a pandas frame or series."""
else:
    Numbers = np.typing.ArrayLike  # What the API reference shows, without importing pandas.

Key: TypeAlias = jax.Array | np.ndarray
"""One random key, from `jax.random.key` or `jax.random.PRNGKey`."""

Shape: TypeAlias = tuple[int, ...]

Bounds: TypeAlias = tuple[float | None, float | None]
"""Of an output. An end that is `None` is found from the runs, and one that is infinite does not exist."""

Flag: TypeAlias = bool | np.bool_ | np.ndarray | jax.Array
"""A truth value, which may be traced."""

Distribution: TypeAlias = Any
"""A distribution of TensorFlow Probability or SciPy. Neither library has a type that covers its own."""

PyTree: TypeAlias = Any
"""Arrays nested in tuples, lists, dicts and modules."""
