"""Fit a sparse polynomial chaos expansion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_runs
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._model.report import Check, judged
from jaxemu._model.training import refittable
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, need_sizes, on_host, to_device
from jaxemu_kernels.polynomial.regression import least_squares
from jaxemu_kernels.staging import bucket, kernel

from ._model import PolynomialChaos
from ._search import Sizes, search, sparse_fits

# Of so few sites, as of an input with two or three levels, none can be left out.
_FEW_SITES = 4


@refittable()
def fit_pce(
    x: Any,
    y: Any,
    inputs: Any = None,
    degree: int | None = None,
    q: float | None = None,
    terms: int | None = None,
) -> PolynomialChaos:
    """Fit a sparse polynomial chaos expansion by least-angle regression.

    Args:
        x: `(n, d)` inputs. Equal rows are replicates.
        y: `(n,)` outputs, or `(n, k)` for several, each of which gets its own terms. A row with NaN is left out.
        inputs: a TFP or frozen `scipy.stats` distribution for each column; by default uniform on the data's range.
        degree: the candidate terms are those whose exponents have a `q`-norm of at most this.
        q: in (0, 1]; a smaller one allows fewer interactions.
        terms: how many candidates to keep for each output, the constant included.

    A size left out is chosen by the corrected leave-one-out error. With all three given, the fit works under
    `jit`, `vmap` and `grad`.

    >>> import numpy as np, jaxemu as je
    >>> x = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    >>> pce = je.fit_pce(x, x[:, 0] + x[:, 0] * x[:, 1], je.domains.Box([-1, -1], [1, 1]))
    >>> print(np.round(np.asarray(pce.sobol().total), 3))
    [1.   0.25]
    """
    runs, sizes = as_runs(x, y), Sizes.read(degree, q, terms)
    if (sizes.terms or 0) > len(runs.y):
        raise InputError(f"terms is {sizes.terms}, more than the {len(runs.y)} runs can fix; lower it")
    space = Space.of(runs.x, runs.names, inputs, lambda row: f"row {runs.rows[row]}")
    values = runs.y.reshape(len(runs.y), -1).T
    standard, centre, scale = standardise(values, np.ones(values.shape, bool), axis=1)
    standard = standard.astype(float_type())
    points = on_host(space.columns.standardise(runs.x))
    curves = Curves(points[None], standard, np.ones(standard.shape, standard.dtype))

    if is_traced(curves, results=True):
        need_sizes("fit_pce", degree=degree, q=q, terms=terms)
        basis, coefficients, errors, entries = _fit_given(space, curves, sizes)
    else:
        curves, hidden = _by_site(curves, sizes)
        basis, coefficients, errors, entries = _fit_searching(space, curves, sizes)
        errors = [error + hidden for error in errors]

    xp, shape = namespace(coefficients, scale), runs.y.shape[1:]
    # Each output's constant is the first term of its own block, and is zero in every other output's.
    coefficients = coefficients * scale[None] + entries.pop("constants").astype(centre.dtype) * centre[None]
    checks = [
        Check(
            xp.isfinite(coefficients).all(),
            "the terms cannot be told apart on these runs, or y is not finite; lower terms, or check y",
        ),
        Check(
            entries.pop("converged"),
            "fit_pce stopped at its highest degree with the error still falling; give a higher degree, with a lower q",
        ),
    ]
    report = judged(
        "Polynomial chaos expansion",
        checks,
        **entries,
        runs=len(runs.y),
        error=xp.reshape(errors[1], shape),
        missing=runs.missing,
        ignored=space.ignored,
    )
    variance = to_device(xp.reshape(errors[0] * scale**2, shape))
    coefficients = to_device(coefficients.reshape(-1, *shape))
    return PolynomialChaos(
        _columns=space.columns,
        _basis=basis,
        coefficients=coefficients,
        _error=variance,
        _outputs=runs.outputs,
        report=report,
    )


def _by_site(curves: Curves, sizes: Sizes) -> tuple[Curves, Any]:
    """The curves with their replicates merged where sizes are to be chosen, and the variance that this hides."""
    if None in (sizes.degree, sizes.q, sizes.terms):
        merged, hidden = curves.merged()
        if merged.y.shape[1] > _FEW_SITES:
            return merged, hidden
    return curves, 0.0


@kernel()
def _refit(basis: Basis, curves: Curves, order: Any, sizes: Any) -> tuple[jax.Array, ...]:
    """Differentiable least squares for each curve, on the first `sizes` of the terms in `order`."""

    def one(arguments: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        y, rows, order, size = arguments
        used = (jnp.arange(len(order), dtype=size.dtype) < size).astype(y.dtype)
        return least_squares(basis.subset(order)(curves.x[0]), y, rows, used)

    return jax.lax.map(one, (curves.y, curves.rows, order, sizes))


def _fit_given(space: Space, curves: Curves, sizes: Sizes) -> tuple[Basis, Data, list[Any], dict[str, Any]]:
    """Under a trace the outputs' terms cannot be merged, so each output gets a block of its own."""
    assert sizes.degree is not None
    assert sizes.q is not None
    fit = sparse_fits(space, curves, sizes.degree, sizes.q, sizes.terms)
    basis, order = space.basis(fit.candidates), fit.path.order[:, : len(fit.candidates)]
    coefficients, *errors = _refit(basis, curves, order, fit.path.size)
    blocks = np.repeat(np.eye(len(order), dtype=coefficients.dtype), order.shape[1], axis=0)
    entries = {
        "constants": blocks * (np.arange(len(blocks)) % order.shape[1] == 0)[:, None],
        "converged": True,
        "degree": sizes.degree,
        "q": sizes.q,
        "terms": order.shape[1],
    }
    return basis.subset(jnp.ravel(order)), coefficients.reshape(-1, 1) * blocks, errors, entries


def _fit_searching(
    space: Space, curves: Curves, sizes: Sizes
) -> tuple[Basis, Data, list[Any], dict[str, Any]]:
    tried, best, converged = search(space, curves, sizes)
    chosen = [
        tried[b].candidates[tried[b].path.order[k, : tried[b].path.size[k]]] for k, b in enumerate(best)
    ]
    terms, where = exponents.distinct(np.concatenate(chosen))
    counts = np.array([len(own) for own in chosen], np.int32)
    used = np.arange(bucket(int(counts.max()), steps=1)) < counts[:, None]
    order = np.zeros(used.shape, np.int32)
    order[used] = where
    padded = space.basis(terms, bucket(len(terms), steps=1))
    own, *errors = on_host(_refit(padded, curves.padded(len(best)), order, counts))
    coefficients = np.zeros((len(terms), len(best)))
    coefficients[where, np.nonzero(used)[0]] = own[used]

    widest = max((tried[b] for b in best), key=lambda fit: len(fit.candidates))
    entries = {
        "constants": (np.arange(len(terms)) == 0)[:, None],
        "converged": converged,
        "degree": widest.degree,
        "q": widest.q,
        "terms": counts.max(),
    }
    return space.basis(terms), coefficients, errors, entries
