"""How well the predicted law of a positive output matches a reference (Yi and Taflanidis, section 5.3).

Each law is given as a tuple of the mean and the standard deviation of the output's logarithm, as from
`risk.log_moments`, or as an array of runs, `(replicates, n)`. Several outputs add a last axis.
"""

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Numbers


def lognormal_divergence(predicted: Numbers, reference: Numbers) -> jax.Array:
    """The Kullback-Leibler divergence of lognormal laws, KL(reference ‖ predicted), averaged over n points.

    This is the AD_KL of Yi and Taflanidis. Each argument is a tuple `(mean, sd)` of the output's logarithm, each
    `(n,)`, or `(replicates, n)` runs. Runs add about 1 / replicates to the score. A last axis of outputs gives a
    score for each.

    >>> import jaxemu as je
    >>> round(float(je.metrics.lognormal_divergence(([0.0], [1.0]), ([0.1], [1.0]))), 3)
    0.005
    """
    laws = _read_both(predicted, reference)
    for name, (_, sd) in zip(("predicted", "reference"), laws, strict=True):
        if isinstance(sd, np.ndarray) and (sd == 0).any():
            raise InputError(
                f"{name} does not vary at point {np.argwhere(sd == 0)[0, 0]}, where the divergence is "
                "infinite; leave that point out"
            )
    return to_device(_divergence(*laws[0], *laws[1]))


def median_correlation(predicted: Numbers, reference: Numbers) -> jax.Array:
    """The correlation over n points of the predicted and the reference median, exp(mean of the logarithm).

    This is the cc_m of Yi and Taflanidis. Arguments are as for `lognormal_divergence`. Where either does not
    vary from point to point, the result is zero.

    >>> import jaxemu as je
    >>> round(float(je.metrics.median_correlation(([0, 1, 2], [1, 1, 1]), ([1, 2, 3], [1, 1, 1]))), 3)
    1.0
    """
    logs = [law[0] - law[0].max(axis=0, keepdims=True) for law in _read_both(predicted, reference)]
    return _correlation(*(namespace(own).exp(own) for own in logs))


def dispersion_correlation(predicted: Numbers, reference: Numbers) -> jax.Array:
    """The correlation over n points of the predicted and the reference standard deviation of the logarithm.

    This is the cc_s of Yi and Taflanidis. Arguments are as for `lognormal_divergence`. Where either does not
    vary from point to point, the result is zero.

    >>> import jaxemu as je
    >>> round(float(je.metrics.dispersion_correlation(([0, 0, 0], [1, 2, 3]), ([0, 0, 0], [1, 3, 2]))), 3)
    0.5
    """
    return _correlation(*(law[1] for law in _read_both(predicted, reference)))


def _read_both(predicted: Numbers, reference: Numbers) -> tuple[tuple[Data, Data], tuple[Data, Data]]:
    first, second = _read(predicted, "predicted"), _read(reference, "reference")
    if first[0].shape != second[0].shape:
        raise InputError(
            f"predicted has moments of shape {first[0].shape} but reference of shape {second[0].shape}; "
            "give both at the same points, with any replicates on the first axis"
        )
    return first, second


def _read(law: Numbers, name: str) -> tuple[Data, Data]:
    if isinstance(law, tuple):
        parts = [as_array(part, name) for part in law]
        if (
            len(parts) != 2
            or parts[0].shape != parts[1].shape
            or parts[0].ndim not in (1, 2)
            or not parts[0].size
        ):
            raise InputError(
                f"{name}, as a tuple, must be (mean, sd), each of shape (n,) or (n, k), "
                f"but has shapes {[part.shape for part in parts]}"
            )
        if isinstance(parts[1], np.ndarray) and (parts[1] < 0).any():
            raise InputError(f"{name} has a negative sd; give (mean, sd) in that order")
        return parts[0], parts[1]
    runs = as_array(law, name)
    if runs.ndim not in (2, 3) or len(runs) < 2 or not runs.size:
        raise InputError(
            f"{name} must be a tuple (mean, sd), or runs of shape (replicates, n) or (replicates, n, k) "
            f"with at least two replicates, but has shape {runs.shape}"
        )
    if isinstance(runs, np.ndarray) and (runs <= 0).any():
        raise InputError(
            f"{name} is not positive at index {tuple(np.argwhere(runs <= 0)[0].tolist())}; "
            "pass the runs themselves, or a tuple (mean, sd) of their logarithms"
        )
    logs = namespace(runs).log(runs)
    return logs.mean(axis=0), (logs - logs[:1]).std(axis=0, ddof=1)


def _divergence(mean: Data, sd: Data, true_mean: Data, true_sd: Data) -> Data:
    ratio = true_sd / sd
    return ((ratio**2 + ((true_mean - mean) / sd) ** 2 - 1) / 2 - namespace(ratio).log(ratio)).mean(axis=0)


def _correlation(first: Data, second: Data) -> jax.Array:
    def unit(values: Data) -> Data:
        values = values - values[:1]  # Exactly zero for a constant, which its own mean may miss by rounding.
        values = values - values.mean(axis=0, keepdims=True)
        squares, xp = (values**2).sum(axis=0, keepdims=True), namespace(values)
        return values / xp.sqrt(xp.where(squares > 0, squares, np.inf))

    return to_device((unit(first) * unit(second)).sum(axis=0))
