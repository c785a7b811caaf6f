"""What `active_learning` returns."""

import dataclasses

import numpy as np

from jaxemu._inputs.joint import Inputs
from jaxemu._model.emulator import Emulator
from jaxemu._model.report import Report
from jaxemu.risk._result import Probability


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The runs that were made, in their order, and what follows from them."""

    model: Emulator
    """Fitted to every run that gave an output."""
    x: np.ndarray
    """`(n, d)`."""
    y: np.ndarray
    """`(n,)`, with NaN for a run that gave no output."""
    probability: Probability | None
    """`None` without a threshold."""
    errors: dict[int, str]
    """From the row of each run that gave no output to the reason."""
    history: np.ndarray
    """`(n, 3)`: the rough estimate and its limits when each run was chosen; NaN for the first design."""
    inputs: Inputs
    report: Report
    """How many runs were made, why the study stopped, and whether its answer can be trusted."""

    def __repr__(self) -> str:
        return "\n".join(repr(part) for part in (self.report, self.probability) if part is not None)
