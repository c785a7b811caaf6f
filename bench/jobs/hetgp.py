"""The default heteroscedastic fit of the assemble-to-order runs, beside hetGPy, which takes minutes."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import DATA, Row, Setting, timed


def scores(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> str:
    law = stats.norm(np.asarray(mean), np.sqrt(np.asarray(variance)))
    inside = np.mean(np.abs(law.cdf(y) - 0.5) < 0.45)
    rmse = np.sqrt(np.mean((law.mean() - y) ** 2))
    return f"log score {-law.logpdf(y).mean():.3f}, RMSE {rmse:.2f}, 90% band {inside:.1%}"


def run(setting: Setting) -> Iterator[Row]:
    if not (DATA / "ato").exists():
        yield Row("heteroscedastic fit on ato", errors="skipped: the data set is not beside this checkout")
        return
    train, test = (
        np.loadtxt(DATA / "ato" / f"{part}.csv", delimiter=",", skiprows=1) for part in ("train", "test")
    )
    train = np.tile(train[:150] if setting.quick else train, (setting.scale, 1))
    x, y = train[:, :-1], train[:, -1]
    if setting.scale > 1:  # More runs at the same sites, which should cost nothing.
        y = y + np.random.default_rng(0).normal(size=len(y))
    ours = timed(lambda: je.fit_hetgp(x, y), repeats=1)
    errors = scores(test[:, -1], ours.result.mean(test[:, :-1]), ours.result.variance(test[:, :-1]))
    name = f"heteroscedastic fit on ato, {len(y)} runs"
    if setting.scale > 1:
        yield Row(name, ours, errors=errors)
        return

    import hetgpy

    def their_fit() -> hetgpy.hetGP:
        model = hetgpy.hetGP()
        model.mle(
            (x - 1) / 19, (y - y.mean()) / y.std(), covtype="Matern5_2", maxit=3 if setting.quick else 100
        )
        return model

    theirs = timed(their_fit, repeats=0)
    parts = theirs.result.predict((test[:, :-1] - 1) / 19)
    errors += "; " + scores(
        test[:, -1], y.mean() + y.std() * parts["mean"], y.var() * (parts["sd2"] + parts["nugs"])
    )
    yield Row(name, ours, "hetGPy", theirs, "8×, with a better score", errors)
