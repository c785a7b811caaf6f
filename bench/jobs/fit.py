"""The default `fit` of 1000 runs of six inputs whose law has two modes, beside NGBoost."""

from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed


def runs(rng: np.random.Generator, num: int) -> tuple[np.ndarray, np.ndarray]:
    """A positive output that jumps to a second branch with a chance that depends on the inputs."""
    x = rng.uniform(size=(num, 6))
    jumps = rng.uniform(size=num) < 1 / (1 + np.exp(-6 * (x[:, 0] + x[:, 1] - 1)))
    branch = np.where(jumps, 4 + 2 * x[:, 2] + x[:, 3], 0.2 + np.sin(3 * x[:, 4]) * x[:, 5])
    return x, branch * rng.lognormal(0, 0.15, num)


def run(setting: Setting) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    (x, y), (new, fresh) = runs(rng, (40 if setting.quick else 1000) * setting.scale), runs(rng, 2048)
    ours = timed(lambda: je.fit(x, y), repeats=1)
    name, errors = (
        f"default fit of {len(y)} runs of 6 inputs",
        f"log score {-ours.result.log_prob(new, fresh).mean():.2f}",
    )
    if setting.scale > 1:
        yield Row(name, ours, errors=errors)
        return

    from ngboost import NGBRegressor

    theirs = timed(
        lambda: NGBRegressor(n_estimators=5 if setting.quick else 500, verbose=False).fit(x, y), repeats=0
    )
    errors += f"; {-theirs.result.pred_dist(new).logpdf(fresh).mean():.2f}"
    yield Row(name, ours, "NGBoost", theirs, "15 s warm, 40 s cold, 2 GiB", errors)
