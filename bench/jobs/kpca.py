"""Kernel PCA of 1000 channel fields, and 50,000 draws. A scale multiplies the fields."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, Timing, timed


def run(setting: Setting) -> Iterator[Row]:
    count, shape, num = (100, (12, 12), 500) if setting.quick else (1000 * setting.scale, (45, 45), 50_000)
    fields = np.asarray(je.simulators.channels(jax.random.key(0), num=count, shape=shape))
    key, kept = jax.random.key(1), 5000

    def errors(timing: Timing) -> str:
        found = je.metrics.moment_errors(timing.result.reshape(-1, *shape), fields)
        return f"covariance {found.covariance:.2f}, skewness {found.skewness:.2f}"

    def drawn(field: je.RandomField) -> np.ndarray:
        return np.array(np.asarray(field.sample(key, num=num))[:kept])

    def published() -> je.RandomField:
        return je.fit_kpca(fields, latent="hermite", preimage="neighbours")

    ours = timed(lambda: drawn(published()))
    fit = timed(lambda: je.fit_kpca(fields), repeats=0 if setting.quick else 1)
    draws = timed(lambda: drawn(fit.result), repeats=0)
    job = f"kernel PCA fit to {count} fields and {num:,} draws, published"
    if setting.scale > 1:
        yield Row(job, ours, errors=errors(ours))
    else:
        from sklearn.decomposition import KernelPCA

        gamma = 0.5 / published().report.sigma ** 2

        def rival() -> np.ndarray:
            # It has no latent law, so each coordinate is resampled. It is given the kernel's width.
            model = KernelPCA(
                30, kernel="rbf", gamma=gamma, fit_inverse_transform=True, eigen_solver="arpack"
            )
            scores, rng = model.fit_transform(fields.reshape(count, -1)), np.random.default_rng(0)
            latent = np.take_along_axis(scores, rng.integers(count, size=(num, 30)), axis=0)
            return np.array(model.inverse_transform(latent)[:kept])

        theirs = timed(rival, repeats=1)
        yield Row(job, ours, "scikit-learn", theirs, "3×", f"{errors(ours)}; theirs {errors(theirs)}")
    yield Row(f"kernel PCA fit to {count} fields, default", fit, target="10 s compiling")
    yield Row(f"kernel PCA, {num:,} draws, default", draws, target="60 s", errors=errors(draws))
