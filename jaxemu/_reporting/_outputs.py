"""Which of a model's outputs a page is about."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from jaxemu._model.view import View

from ._words import MOST_OUTPUTS

T = TypeVar("T")

_MOST_APART = 64


class Outputs(NamedTuple):
    """Several outputs are taken one by one. The values of a curve or a field are taken together."""

    labels: tuple[str, ...]
    places: tuple[int, ...]
    """Among the flattened outputs."""
    together: bool

    @classmethod
    def of(cls, view: View, output: int | str | None) -> "Outputs":
        shape, count = view.output_shape, math.prod(view.output_shape)
        labels = view.output_labels if len(shape) < 2 else tuple(f"y{i + 1}" for i in range(count))
        if output is not None:
            place = view.output_index(output)
            return cls((labels[place],), (place,), False)
        if view.output_weights is not None or (
            not view.points_last and (len(shape) > 1 or count > _MOST_APART)
        ):
            domain = getattr(view.model, "output_domain", None)
            line = domain is None or (len(shape) == 1 and domain.dimension == 1)
            return cls(("the curve" if line else "the field",), (0,), True)
        return cls(labels[:_MOST_APART], tuple(range(count)[:_MOST_APART]), False)

    @property
    def several(self) -> bool:
        return len(self.labels) > 1

    def shown(self) -> Iterator[tuple[int, int, str]]:
        """For each output that has sentences and pictures: its position here, its place in the model, its label."""
        return zip(range(MOST_OUTPUTS), self.places, self.labels, strict=False)

    def gathered(self, values: Iterable[T]) -> T | list[T]:
        """One value for each output as the JSON has them: a list only if there are several."""
        return list(values) if self.several else next(iter(values))

    def heading(self, title: str, label: str) -> str:
        return f"{title}: {label}" if self.several else title

    def prefixed(self, label: str, text: str) -> str:
        return f"{label}: {text}" if self.several else text
