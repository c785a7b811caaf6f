"""A cloud of weighted points."""

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import Names, as_array, as_points
from jaxemu._saved import saved
from jaxemu._staging.tracing import to_device
from jaxemu._types import Numbers

from ._base import Domain
from ._mesh import MAX_NODES
from ._region import Cloud
from ._rounding import rounding


@saved("domains.points")
class Points(Domain):
    """`(n, d)` points, each standing for the length, area or volume in `weights`: by default 1 / n.

    >>> import jaxemu as je
    >>> float(je.domains.Points([0.0, 0.5, 1.0], weights=[0.25, 0.5, 0.25]).measure())
    1.0
    """

    points: jax.Array
    """`(n, d)`."""
    weights: jax.Array
    """`(n,)`."""
    _rounding: jax.Array | None
    _names: Names = eqx.field(static=True)

    def __init__(self, points: Numbers, weights: "Numbers | None" = None) -> None:
        nodes, self._names = as_points(points, "points", most=MAX_NODES)
        shares = np.full(len(nodes), 1 / len(nodes)) if weights is None else as_array(weights, "weights")
        if shares.shape != (len(nodes),):
            raise InputError(f"weights must have shape ({len(nodes)},), one a point, but has {shares.shape}")
        if isinstance(shares, np.ndarray) and (shares.min() < 0 or shares.max() == 0):
            cause = f"row {shares.argmin()} is {shares.min():g}" if shares.min() < 0 else "all are zero"
            raise InputError(f"weights must not be negative and must have a positive sum, but {cause}")
        self.points, self.weights, self._rounding = to_device(nodes), to_device(shares), rounding(nodes)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.points.shape[-1]

    def measure(self) -> jax.Array:
        """The sum of the weights."""
        return self.weights.sum()

    def _region(self) -> Cloud:
        return Cloud(self)
