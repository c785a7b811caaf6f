"""The solver of neighbours on two public data sets, cold, beside GPBoost, which takes minutes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import DATA, Row, Setting, timed

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def satellite() -> Split:
    data = np.load(DATA / "satellite" / "temperatures.npz")
    x = np.stack(np.meshgrid(data["longitude"], data["latitude"]), axis=-1).reshape(-1, 2).astype(float)
    y, train = data["temperature"].ravel().astype(float), data["train"].ravel()
    test = ~train & np.isfinite(y)
    return x[train], y[train], x[test], y[test]


def kin40k() -> Split:
    data = np.load(DATA / "kin40k" / "kin40k.npz")
    x, y, test = data["x"].astype(float), data["y"].astype(float), data["test"]
    return x[~test], y[~test], x[test], y[test]


def scores(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> str:
    z = (y - mean) / sd
    crps = np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))
    return f"RMSE {np.sqrt(np.mean((y - mean) ** 2)):.3f}, CRPS {crps:.3f}, 90% band {np.mean(abs(z) < 1.645):.1%}"


def compare(
    name: str, data: Split, trend: str, settings: dict[str, Any], predicting: int, target: str
) -> Iterator[Row]:
    """GPBoost is fitted with its `settings`, and then predicts from more neighbours."""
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


def run(setting: Setting) -> Iterator[Row]:
    cases = (
        (
            satellite,
            "linear",
            {"cov_function": "exponential", "num_neighbors": 20},
            150,
            "5×; RMSE 1.53, CRPS 0.81",
        ),
        (
            kin40k,
            "constant",
            {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "num_neighbors": 30},
            300,
            "10×; RMSE 0.083",
        ),
    )
    for read, *rest in cases[: 1 if setting.quick else None] if setting.scale == 1 else ():
        if not (DATA / read.__name__).exists():
            yield Row(read.__name__, errors="skipped: the data set is not beside this checkout")
            continue
        yield from compare(
            read.__name__, tuple(part[:: 500 if setting.quick else 1] for part in read()), *rest
        )
