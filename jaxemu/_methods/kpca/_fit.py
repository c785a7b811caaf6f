"""`fit_kpca`: checks the ensemble, and joins an embedding, a latent law and a pre-image."""

import math
from typing import Any

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_choice, as_count
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.ensembles import as_ensemble
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.latent_law import Law
from jaxemu._model.report import Check, judged
from jaxemu._staging.progress import step
from jaxemu._staging.tracing import is_traced, namespace, need_sizes, on_host, to_device
from jaxemu.latent._fit import KINDS, fit_standard
from jaxemu_kernels import safe
from jaxemu_kernels.staging import bucket, kernel

from ._cells import Cells
from ._embedding import Embedding, embed, training_distances
from ._facies import read_coding
from ._model import KernelPCAField, PCAField
from ._patches import fit_patches, read_tilings
from ._preimages import FixedPoint, Neighbours, unconverged

MAX_FIELDS = 2**15
MAX_VALUES = 2**30
_UNDECLARED = "the fields hold more facies than a traced fit was told of; give their number as facies="


def fit_kpca(
    fields: Any,
    kernel: str = "gaussian",
    modes: int = 30,
    latent: str = "auto",
    preimage: str = "auto",
    *,
    distance: Any = None,
    width: Any = 10.0,
    neighbours: int = 10,
    patches: Any = None,
    facies: int | None = None,
) -> KernelPCAField | PCAField:
    """A generator of new fields like those of an ensemble, driven by `modes` latent variables.

    The method is that of Ma and Zabaras, "Kernel principal component analysis for stochastic input model
    generation". Its published settings are `latent="hermite", preimage="neighbours"`.

    Args:
        fields: `(R, *grid)` facies codes or continuous values, on 1 to 3 axes. NaN marks a cell that is
            inactive, which it must be in every field.
        kernel: `"gaussian"` or `"linear"`.
        modes: How many principal components to keep; fewer if the ensemble has fewer.
        latent: The kind of the latent law, as in `latent.fit`. It must be named under `jit`, `vmap` or `grad`.
        preimage: `"patches"`, a mosaic of training patches with the ensemble's values and moments;
            `"neighbours"` (Eq. 47); or `"fixed-point"` (Eq. 38). `"auto"` is `"patches"`. The linear kernel
            has an exact pre-image, which it uses unless `"patches"` is named.
        distance: In place of the Euclidean one: an `(R, R)` matrix, or a JAX function of two fields.
        width: The Gaussian kernel's sigma^2, over the mean squared distance to the nearest field (Eq. 18).
        neighbours: How many fields the pre-image of that name averages.
        patches: For each pass, the patches along every axis, or a tuple of one count an axis. By default
            (2, 3, 4), or (4, 7, 10) on a line. More patches give newer draws and shorter structures.
        facies: How many facies the patches treat as categories, or 0 for values that are numbers. By default
            fields with up to 16 distinct values are facies. Under `jit`, three or more must be declared.

    Returns:
        A `RandomField` on the grid, which also has `encode` and `smooth`. Its `eigenvalues` are the variances
        of the principal components: those of the centred kernel matrix (Eq. 11) over R.

    >>> import jax, jaxemu as je
    >>> fields = je.simulators.channels(jax.random.key(0), num=60, shape=(16, 16))
    >>> field = je.fit_kpca(fields, modes=8, latent="gaussian")
    >>> field.sample(jax.random.key(1), num=5).shape, field.encode(fields).shape
    ((5, 16, 16), (60, 8))
    """
    gaussian = as_choice(kernel, "kernel", ("gaussian", "linear")) == "gaussian"
    preimage = _choose(preimage, gaussian, distance is not None)
    modes, neighbours = as_count(modes, "modes"), as_count(neighbours, "neighbours")
    factor = as_array(width, "width")
    if factor.ndim or (isinstance(factor, np.ndarray) and factor <= 0):
        raise InputError(f"width must be one positive number, not {width!r}")
    as_choice(latent, "latent", KINDS)
    _check_size(getattr(fields, "shape", ()))
    values = as_ensemble(fields, "fields", minimum=2)
    _check_size(values.shape)
    count, grid = len(values), values.shape[1:]
    if is_traced(values, factor, distance, results=True):
        need_sizes("fit_kpca", latent=latent)
    rows = values.reshape(count, -1)
    coding = read_coding(rows, facies if preimage == "patches" else 0)
    layers = len(coding.codes) if coding.codes is not None and coding.layered else 1
    _check_size((*values.shape, layers))
    tilings = read_tilings(patches, grid, count, layers) if preimage == "patches" else ()
    distances = None if distance is None else training_distances(distance, values)

    step("finding the principal components")
    cells, scale, deviations = Cells.of(values, bucket(count, steps=4 if count < 2048 else 32), coding)
    function = distance if callable(distance) else None
    embedding, spectrum = embed(
        deviations, count, modes, to_device(factor) if gaussian else None, distances, function
    )
    rank = embedding.values.shape[0]
    if rank == 0:
        preimage = "linear"
        if coding.layered:  # Fields that are all the same need no categories.
            return fit_kpca(values, kernel, modes, latent, distance=distance, facies=0)
    step("fitting the latent law")
    law, latent = fit_standard(on_host(embedding.scores)[:count], latent)
    length = to_device(scale) if embedding.unit is None else embedding.unit
    eigenvalues, error, sigma = _in_units(embedding, spectrum.error, length)

    checks, details = [], {}
    if preimage == "patches":
        step("balancing the patches")
        decoder = fit_patches(rows, embedding, cells, law, tilings, coding)
        checks.append(Check(namespace(coding.hidden).logical_not(coding.hidden), _UNDECLARED))
        details["patches"] = np.array([math.prod(tiling) for tiling in tilings])
        if decoder.facies and not decoder.quantiles:
            details["facies"] = len(decoder.facies.codes)
    elif preimage == "neighbours":
        decoder = Neighbours(spectrum.residuals, min(neighbours, count))
        details["neighbours"] = decoder.count
    elif preimage == "fixed-point":
        decoder = FixedPoint()
        checks.append(_convergence(embedding, law))
    else:
        decoder = None
    report = judged(
        "Kernel PCA",
        checks,
        fields=count,
        grid=np.array(grid),
        inactive_cells=namespace(rows).isnan(rows[0]).sum(),
        kernel=kernel,
        distance=None if distance is None else "the caller's",
        sigma=sigma,
        modes=rank,
        requested_modes=modes,
        explained=spectrum.explained,
        error=error,
        latent=latent,
        preimage=preimage,
        **details,
    )
    shared = (Columns.plain(len(grid)), report, law, eigenvalues, cells, embedding)
    return PCAField(*shared, _directions(embedding)) if decoder is None else KernelPCAField(*shared, decoder)


def _choose(preimage: Any, gaussian: bool, custom: bool) -> str:
    as_choice(preimage, "preimage", ("auto", "patches", "neighbours", "fixed-point"))
    if custom and preimage == "fixed-point":
        raise InputError(
            "preimage='fixed-point' holds only for the Euclidean distance; with distance=, "
            "use 'patches' or 'neighbours'"
        )
    if not gaussian and not custom and preimage != "patches":
        return "linear"
    return "patches" if preimage == "auto" else preimage


def _check_size(shape: tuple[int, ...]) -> None:
    if len(shape) > 1:
        check_limit(shape[0], MAX_FIELDS, "the number of fields", "fit a random part of them")
        check_limit(
            math.prod(shape), MAX_VALUES, "the number of values in fields", "use fewer fields or cells"
        )


def _convergence(embedding: Embedding, law: Law) -> Check:
    share = on_host(unconverged(embedding, law.transform(normal_points(32, law.dimension))))
    cause, remedy = "the fixed-point pre-image does not converge for", "raise width, or use another preimage"
    return Check(
        share <= 0.05, f"{cause} many draws; {remedy}", lambda: f"{cause} {share:.0%} of draws; {remedy}"
    )


@kernel()
def _in_units(
    embedding: Embedding, error: jax.Array, length: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """The eigenvalues, the error of Eq. 27 and the kernel's sigma, for distances in units of `length`."""
    variances = embedding.values / embedding.present.sum()
    if embedding.width is None:
        return variances * length**2, error * length**2, None
    return variances, error, safe.sqrt(embedding.width) * length


@kernel()
def _directions(embedding: Embedding) -> jax.Array:
    norms = safe.sqrt(embedding.values * embedding.present.sum())
    return safe.divide(embedding.scores.T @ embedding.fields, norms[:, None])
