"""The solver of neighbours on a robot arm of eight inputs, beside GPBoost."""

from collections.abc import Iterator

import numpy as np

from ..harness import DATA, Row, Setting
from ._gpboost import compare


def run(setting: Setting) -> Iterator[Row]:
    if setting.scale > 1:
        return
    if not (DATA / "kin40k").exists():
        yield Row("kin40k", errors="skipped: the data set is not beside this checkout")
        return
    data = np.load(DATA / "kin40k" / "kin40k.npz")
    x, y, test = data["x"].astype(float), data["y"].astype(float), data["test"]
    split = [part[:: 200 if setting.quick else 1] for part in (x[~test], y[~test], x[test], y[test])]
    theirs = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "num_neighbors": 30}
    yield from compare("kin40k", split, "constant", theirs, 300, "10×; RMSE 0.083, band 88 to 92%")
