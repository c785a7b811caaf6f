"""What every domain is."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import jax

if TYPE_CHECKING:
    from ._region import Region


class Domain(eqx.Module):
    """A set of points with a measure. Code outside this package sees it through `region_of`."""

    @abc.abstractmethod
    def measure(self) -> jax.Array:
        """The length, area or volume."""

    @abc.abstractmethod
    def _region(self) -> "Region": ...
