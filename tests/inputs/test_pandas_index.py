"""Rows of x and y that pandas would pair in another way than their positions do."""

import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from saved.make import kept

TABLE = pd.DataFrame(np.random.default_rng(0).uniform(size=(8, 3)), columns=["a", "b", "y"])
CALLS = {
    "fit_pce": je.fit_pce,
    "fit_gp": je.fit_gp,
    "fit_hetgp": je.fit_hetgp,
    "fit_spectral": lambda x, y: je.fit_spectral([x, x], [y, y]),
    "fit_spectral on a frame": lambda x, y: je.fit_spectral(x, pd.DataFrame([y, y])),
    "update": lambda x, y: kept("gp").update(x, y),
    "log_prob": lambda x, y: kept("pce").log_prob(x, y),
    "condition": lambda x, y: kept("kl-mesh").condition(x, y),
    "coverage": lambda x, y: je.metrics.coverage(kept("pce"), x, y),
    "log_score": lambda x, y: je.metrics.log_score(kept("pce"), x, y),
    "crps": lambda x, y: je.metrics.crps(kept("pce"), x, y),
    "calibration": lambda x, y: je.plot.calibration(kept("pce"), x, y),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_index_in_another_order_is_refused(call):
    with pytest.raises(je.InputError, match="same index in different orders"):
        call(TABLE[["a", "b"]], TABLE.y.sort_values())


def test_equal_or_unrelated_indexes_pair_by_position():
    model, rows = kept("pce"), TABLE.sort_values("y")
    expected = model.log_prob(rows[["a", "b"]].to_numpy(), rows.y.to_numpy())
    for y in (rows.y, rows.y.set_axis(range(100, 108)), rows.y.to_numpy()):
        np.testing.assert_array_equal(model.log_prob(rows[["a", "b"]], y), expected)
