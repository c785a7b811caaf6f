"""The solver of neighbours beside GPBoost, which takes minutes, so both are timed cold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import Row, timed


def scores(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> str:
    z = (y - mean) / sd
    crps = np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))
    return f"RMSE {np.sqrt(np.mean((y - mean) ** 2)):.3f}, CRPS {crps:.3f}, 90% band {np.mean(abs(z) < 1.645):.1%}"


def compare(
    name: str, data: list[np.ndarray], trend: str, settings: dict[str, Any], predicting: int, target: str
) -> Iterator[Row]:
    """`data` has the runs and then the test set. GPBoost is fitted with `settings`, and predicts from more."""
    x, y, new, truth = data
    fit = timed(lambda: je.fit_gp(x, y, trend=trend, noise=True, solver="neighbours"), repeats=0)
    band = timed(lambda: fit.result.quantile(new, stats.norm.cdf([-1, 1])), repeats=0)
    low, high = np.asarray(band.result)

    import gpboost

    def basis(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x[:, : x.shape[1] * (trend == "linear")]])

    def their_fit() -> gpboost.GPModel:
        model = gpboost.GPModel(gp_coords=x, gp_approx="vecchia", likelihood="gaussian", **settings)
        model.fit(y=y, X=basis(x))
        model.set_prediction_data(num_neighbors_pred=predicting)
        return model

    theirs = timed(their_fit, repeats=0)
    found = timed(
        lambda: theirs.result.predict(gp_coords_pred=new, X_pred=basis(new), predict_var=True), repeats=0
    )
    errors = (
        scores(truth, (low + high) / 2, (high - low) / 2),
        scores(truth, found.result["mu"], np.sqrt(found.result["var"])),
    )
    yield Row(f"{name}: fit to {len(x)} runs, cold", fit, "GPBoost", theirs, target, "; ".join(errors))
    yield Row(f"{name}: bands at {len(new)} points, cold", band, "GPBoost", found)
