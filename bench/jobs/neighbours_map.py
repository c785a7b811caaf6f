"""The solver of neighbours on satellite temperatures under a cloud, beside GPBoost."""

from collections.abc import Iterator

import numpy as np

from ..harness import DATA, Row, Setting
from ._gpboost import compare


def run(setting: Setting) -> Iterator[Row]:
    if setting.scale > 1:
        return
    if not (DATA / "satellite").exists():
        yield Row("satellite", errors="skipped: the data set is not beside this checkout")
        return
    data = np.load(DATA / "satellite" / "temperatures.npz")
    x = np.stack(np.meshgrid(data["longitude"], data["latitude"]), axis=-1).reshape(-1, 2).astype(float)
    y, train = data["temperature"].ravel().astype(float), data["train"].ravel()
    test = ~train & np.isfinite(y)
    split = [part[:: 500 if setting.quick else 1] for part in (x[train], y[train], x[test], y[test])]
    theirs = {"cov_function": "exponential", "num_neighbors": 20}
    yield from compare("satellite", split, "linear", theirs, 150, "5×; RMSE 1.53, CRPS 0.81")
