"""A function in train form as an emulator, so that the analyses of emulators take it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.columns import Columns
from jaxemu._model.emulator import Emulator
from jaxemu._model.predictive import Predictive, normal
from jaxemu._model.report import Report
from jaxemu._staging.tracing import to_device

from ._cross import Train, _values

__all__ = ["Train", "TrainEmulator"]


class TrainEmulator(Emulator):
    """It has no randomness, and its range is the train's box."""

    _train: Train
    _columns: Columns  # pyright: ignore[reportIncompatibleVariableOverride]
    report: Report  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, train: Train) -> None:
        corners = to_device(np.outer([0, 1], np.ones(train._columns.dimension)))
        self._train, self.report = train, train.report
        self._columns = dataclasses.replace(train._columns, extent=corners)

    def _predictive(self, points: jax.Array) -> Predictive:
        values = _values(self._train, points)
        return normal(values, jnp.zeros_like(values))
