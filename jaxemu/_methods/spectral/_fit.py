"""Fit the spectral emulator: a common basis, the coefficients, their eigenproblem and the latent law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxemu._inputs.checks import as_choice, as_count, as_fraction
from jaxemu._inputs.joint import InputsLike
from jaxemu._methods.pce import Sizes
from jaxemu._methods.polynomial.assumptions import contradictions
from jaxemu._methods.polynomial.reuse import check_inputs, check_like, suits
from jaxemu._methods.polynomial.uncertainty import resolved
from jaxemu._model.latent_law import Law, StandardNormal
from jaxemu._model.report import Check, judged
from jaxemu._model.training import refittable
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, namespace, need_sizes, on_host, to_device
from jaxemu._types import Numbers
from jaxemu.latent._fit import KINDS, fit_standard
from jaxemu_kernels import safe
from jaxemu_kernels.linalg.eigen import leading_pairs
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, kernel

from ._data import as_given, read_trajectories
from ._expansion import SELECTIONS, check_structure, expand, transformed
from ._like import expand_like
from ._model import SpectralField


@refittable(trajectories=as_given)
def fit_spectral(
    x: Numbers,
    y: Numbers,
    inputs: "InputsLike | None" = None,
    degree: int | None = None,
    q: float | None = None,
    terms: int | None = None,
    modes: int | None = None,
    explained: float = 0.999,
    selection: str = "joint",
    latent: str = "auto",
    *,
    like: SpectralField | None = None,
) -> SpectralField:
    """Fit a random field to trajectories: runs of a simulator at several inputs with its seed held fixed.

    Args:
        x: `(n, d)` points that all trajectories share, `(R, n, d)`, or a list of R arrays of any lengths.
        y: `(R, n)`, or a list of R arrays. NaN means not observed.
        inputs: an `Inputs`, or a distribution for each column; by default uniform on the data's range.
        degree: the candidate terms are those whose exponents have a `q`-norm of at most this.
        q: in (0, 1]; a smaller one allows fewer interactions.
        terms: the size of the common basis.
        modes: how many modes to keep; this overrides `explained`.
        explained: the share of the trajectories' variance that the modes must hold.
        selection: `"joint"` chooses one basis for all trajectories and pools them; `"separate"` is the paper's.
        latent: the law of the modes' amplitudes, a kind of `jaxemu.latent.fit`.
        like: an earlier fit, whose inputs, basis and selection this one takes, and unless they are given, its
            number of modes and kind of latent law. Nothing is searched for.

    With `like`, or with `degree`, `q`, `terms`, `modes` and `latent`, the fit works under `jit`, `vmap` and `grad`.
    With none of the first three, unevenly spaced points get a smooth basis where that predicts better.

    >>> import numpy as np, jaxemu as je
    >>> x, slopes = np.linspace(0, 1, 20), np.random.default_rng(0).normal(size=(30, 1))
    >>> field = je.fit_spectral(x, slopes * x, latent="gaussian")
    >>> field.report.modes, field.quantile([0.2, 0.9], [0.05, 0.5, 0.95]).shape
    (1, (3, 2))
    """
    sizes, explained = Sizes.read(degree, q, terms), as_fraction(explained, "explained")
    modes = None if modes is None else as_count(modes, "modes")
    as_choice(selection, "selection", tuple(SELECTIONS))
    as_choice(latent, "latent", KINDS)
    if like is not None:
        check_like(like, SpectralField, "fit_spectral", degree=degree, q=q, terms=terms)
        check_inputs(inputs, like._columns)
        modes, selection = len(like.eigenvalues) if modes is None else modes, like.report.selection
        latent = like.report.latent if latent == "auto" else latent
    space, curves, centre, scale, missing, points = read_trajectories(x, y, inputs, like)
    if (traced := is_traced(curves, like, results=True)) and like is None:
        need_sizes("fit_spectral", degree=degree, q=q, terms=terms, modes=modes, latent=latent)
    values, hidden, fixed = (curves.rows > 0).sum(), 0.0, sizes.given or like is not None
    if not fixed:
        curves, scatter = curves.merged()
        hidden = float(scatter[curves.rows.any(axis=1)].mean())

    fit = expand(space, curves, sizes, selection) if like is None else expand_like(space, curves, like)
    basis, change = fit.space.orthonormalised(fit.basis)
    found = fit.found if change is None else transformed(fit.found, change)
    unresolved = fit.unresolved if change is None or fit.unresolved is None else change @ fit.unresolved
    xp, size, counts = jnp if traced else np, basis.size, curves.rows.sum(axis=1)
    observed = (counts > 0).astype(counts.dtype)
    error, noise = fit.held_out + hidden, found.noise + hidden
    spectrum = on_host(_spectrum(*_pad_rows(found.values, observed), found.covariance, error))

    rank = xp.minimum(spectrum.rank, size)
    total = spectrum.eigenvalues.sum()
    if modes is None:
        kept = min(int(rank), int(np.searchsorted(spectrum.eigenvalues.cumsum(), explained * total)) + 1)
    else:
        kept = min(modes, size, len(counts) - 1) if traced else min(modes, int(rank))
    # Under a trace the shapes cannot follow the rank, so the modes past it get no variance.
    eigenvalues = xp.where(np.arange(kept, dtype=np.int32) < rank, spectrum.eigenvalues[:kept], 0)
    vectors = spectrum.vectors[:size, :kept]
    dropped = spectrum.covariance[:size, :size] - on_host(
        _rebuilt(vectors, eigenvalues) if traced else (vectors * eigenvalues) @ vectors.T
    )
    exact = not traced and np.trace(dropped) + noise <= max(1e-9 * total, 100 * rounding_error(to_device(0)))

    scores = spectrum.scores[: len(counts), :kept]
    # Traced trajectories without a value cannot be dropped, so the others' scores take their places.
    order = xp.argsort(1 - observed, stable=True)
    slots = len(counts) if fixed else int(observed.sum())
    scores = scores[order[np.arange(slots, dtype=np.int32) % observed.sum().astype(np.int32)]]
    progress.step("fitting the latent law")
    law, latent = _latent_law(scores, latent)
    checks = [
        Check(
            xp.isfinite(error),
            "the terms cannot be told apart on these points, or y is not finite; lower terms, or check y",
        ),
        Check(
            fit.converged,
            "fit_spectral stopped its search at its highest degree with the error still falling; give a higher "
            "degree, with a lower q",
        ),
        resolved(
            error + fit.left_out_site,
            error + fit.between,
            error if fit.uneven else None,
            "measure there too, or declare an input that takes no other values as discrete with jaxemu.Inputs",
        ),
        check_structure(fit, curves),
    ]
    if like is not None:
        checks.append(suits(fit.suits_design))
    report = judged(
        "Spectral emulator",
        checks,
        trajectories=(counts > 0).sum(),
        values=values,
        missing=missing,
        selection=selection,
        basis="sparse" if unresolved is None else "smooth",
        degree=fit.degree,
        q=fit.q,
        terms=size,
        modes=xp.minimum(rank, kept),
        requested_modes=modes,
        explained=xp.where(rank > 0, eigenvalues.sum() / xp.where(rank > 0, total, 1), 1.0),
        latent=latent,
        noise_sd=xp.sqrt(jax.lax.stop_gradient(noise) if traced else noise) * scale,
        error=error + fit.between,
        ignored=space.ignored,
    )
    shift = centre * (np.arange(size) == 0).astype(centre.dtype)
    smooth = fit.functions, scale, namespace(fit.between).asarray([fit.between, fit.left_out_site])
    return SpectralField(
        _columns=space.columns,
        _basis=basis,
        _mean_coefficients=to_device(spectrum.mean[:size] * scale + shift),
        _mode_coefficients=to_device(vectors),
        eigenvalues=to_device(eigenvalues * scale**2),
        law=law,
        _trajectory_coefficients=to_device(found.values[:, :size] * scale + shift[None]),
        _dropped=None if exact else to_device(dropped * scale**2),
        _noise=None if exact else to_device(noise * scale**2),
        report=report,
        _unresolved=None if unresolved is None else to_device(unresolved * scale),
        _contradictions=to_device(contradictions(space, points)),
        _smooth=None if fit.functions is None else jax.tree.map(to_device, smooth),
    )


def _pad_rows(values: Data, observed: Data) -> tuple[Data, Data]:
    xp, rows = namespace(values, observed), (0, bucket(len(values), minimum=512, steps=1) - len(values))
    return xp.pad(values, (rows, (0, 0))), xp.pad(observed, rows)


@kernel()
def _rebuilt(vectors: Data, eigenvalues: Data) -> Data:
    return (vectors * eigenvalues[None]) @ vectors.T


class _Spectrum(NamedTuple):
    mean: Data
    covariance: Data
    eigenvalues: Data
    vectors: Data
    rank: Data
    scores: Data


@kernel()
def _spectrum(values: Data, observed: Data, posterior: Data, error: Data) -> _Spectrum:
    """The paper's steps 3, 4 and 6: centre the coefficients, and find their principal components and scores."""
    values, observed, posterior = map(jnp.asarray, (values, observed, posterior))
    count, eps = observed.sum(), jnp.finfo(values.dtype).eps
    mean = observed @ values / count
    centred = (values - mean[None]) * observed[:, None]
    covariance = centred.T @ centred / (count - 1) + posterior
    eigenvalues, vectors = leading_pairs(covariance, len(mean))
    eigenvalues = jnp.maximum(eigenvalues, 0)
    scores = centred @ vectors

    # A mode exists if the trajectories vary along it by more than rounding, and than a nearly exact fit's error.
    floor = 32 * eps * eigenvalues[0] + 16 * rounding_error(values) + jnp.minimum(4 * error, 1e-7)
    spread = (scores**2).sum(axis=0) / (count - 1)
    exists = jnp.cumprod((spread > floor).astype(jnp.int32))
    rank = jnp.minimum(exists.sum(dtype=jnp.int32), count.astype(jnp.int32) - 1)

    # Pooled trajectories vary less than the population, so their scores are scaled and decorrelated anew.
    real = jnp.arange(len(mean), dtype=jnp.int32) < rank
    scores = jnp.where(real[None], safe.divide(scores, safe.sqrt(spread)[None]), 0)
    ridge = jnp.where(real, len(mean) * eps, 1).astype(values.dtype)
    factor = jnp.linalg.cholesky(scores.T @ scores / (count - 1) + jnp.diag(ridge))
    return _Spectrum(
        mean, covariance, eigenvalues, vectors, rank, solve_triangular(factor, scores.T, lower=True).T
    )


def _latent_law(scores: Data, kind: str) -> tuple[Law, str]:
    return fit_standard(scores, kind) if scores.shape[1] else (StandardNormal(0), "gaussian")
