"""The principal components in feature space: the eigenproblem, and the coordinates of new fields."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._saved import saved
from jaxemu._staging.padding import by_points
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.fields import kernel_pca
from jaxemu_kernels.linalg import eigen, lanczos
from jaxemu_kernels.staging import kernel, map_blocks

from ._cells import Cells, padded

Distance = Callable[[jax.Array, jax.Array], Any]


@saved("kpca.embedding")
class Embedding(eqx.Module):
    """Eq. 22, scaled to unit variance. R counts the padding, whose rows are zero."""

    fields: jax.Array
    """`(R, cells)` deviations."""
    present: jax.Array
    """`(R,)`, 0 in the padding."""
    scores: jax.Array
    """`(R, r)`, with unit variance."""
    values: jax.Array
    """`(r,)` eigenvalues of the centred kernel matrix of the deviations."""
    row_means: jax.Array
    width: jax.Array | None
    """The Gaussian kernel's sigma^2, or `None` for the linear kernel."""
    unit: jax.Array | None
    """What the user's distances are divided by, or `None` for the Euclidean distance."""
    distance: Distance | None = eqx.field(static=True)

    def _portable(self) -> "Embedding":
        return dataclasses.replace(self, distance=None)

    def encode(self, cells: Cells, fields: Any, distance: Any) -> jax.Array:
        """`(n, r)` latent vectors of a caller's fields, or of their distances to the training fields."""
        if self.unit is None:
            if distance is not None:
                raise InputError("distance is only for a model that was fitted with one; leave it out")
            rows = cells.read(fields)
            return by_points(
                lambda both, own: _encode_fields(both[0], both[1], own),
                (self, cells),
                rows,
                size=rows.shape[1],
            )
        distance = self.distance if distance is None else distance
        if distance is None:
            raise InputError(
                "this model was fitted with a distance that it does not hold: pass distance=, as the function "
                "or as the matrix from these fields to the training fields"
            )
        count = len(cells.read(fields))
        if callable(distance):
            given = to_device(as_array(fields, "fields", missing=True))
            training = cells.masked(cells.restore(self.fields)).reshape(-1, *cells.grid)
            return _encode_distances(self, pairwise(distance, given, training))
        known = None if is_traced(self.present) else round(float(jax.device_get(self.present).sum()))
        matrix = read_distances(distance, count, known)
        return by_points(
            _encode_distances, self, padded(matrix.T, len(self.present)).T, size=len(self.present)
        )

    def _project(self, squares: jax.Array) -> jax.Array:
        similar = kernel_pca.similarity(jnp.where(self.present[None, :] > 0.5, squares, 0), self.width)
        return safe.divide((similar - self.row_means[None, :]) @ self.scores, self.values[None, :])


@kernel()
def _encode_fields(embedding: Embedding, cells: Cells, rows: jax.Array) -> jax.Array:
    def block(part: jax.Array) -> jax.Array:
        return embedding._project(kernel_pca.squared_distances(cells.masked(part, 0), embedding.fields))

    return map_blocks(block, rows, size=1024)


@kernel()
def _encode_distances(embedding: Embedding, distances: jax.Array) -> jax.Array:
    return embedding._project((distances / embedding.unit) ** 2)  # pyright: ignore[reportOperatorIssue]


def pairwise(distance: Distance, first: jax.Array, second: jax.Array) -> jax.Array:
    """A user's function on every pair of fields, `(n, m)`."""
    try:
        shape = jax.eval_shape(lambda a, b: jnp.asarray(distance(a, b)), first[0], second[0]).shape
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "distance must be written with jax.numpy to be called here; otherwise pass the matrix of distances"
        ) from error
    if shape:
        raise InputError(f"distance must return one number for two fields, but returns shape {shape}")

    # A norm has no derivative between a field and its repeat, so a pair that is equal is kept out of it.
    def pair(a: jax.Array, b: jax.Array) -> jax.Array:
        equal = ((a == b) | jnp.isnan(a)).all()
        a, b = (jnp.where(equal, jax.lax.stop_gradient(field), field) for field in (a, b))
        return jnp.asarray(distance(a, b), float_type())

    return map_blocks(jax.vmap(lambda a: jax.vmap(pair, (None, 0))(a, second)), first, size=1)


def read_distances(distance: Any, rows: int, columns: int | None) -> Data:
    """A checked `(rows, columns)` matrix of distances."""
    matrix = as_array(distance, "distance")
    if matrix.ndim != 2 or matrix.shape != (rows, columns or matrix.shape[1]):
        raise InputError(
            f"distance must be a function of two fields, or a ({rows}, {columns or 'R'}) matrix from each field "
            f"to each training field, but has shape {matrix.shape}"
        )
    if isinstance(matrix, np.ndarray) and matrix.min() < 0:
        raise InputError(
            f"distance cannot be negative, but is {matrix.min():g}; pass distances, not similarities"
        )
    return matrix


def training_distances(distance: Any, fields: Data) -> Data:
    """The user's distances between all the training fields, checked."""
    if callable(distance):
        distance = pairwise(distance, to_device(fields), to_device(fields))
    matrix = read_distances(distance, len(fields), len(fields))
    if isinstance(matrix, np.ndarray):
        if np.abs(matrix - matrix.T).max() > 1e-3 * matrix.max():
            raise InputError("distance must be symmetric; average it with its transpose")
        if matrix.diagonal().max() > 1e-3 * matrix.max():
            raise InputError("distance from a field to itself must be zero; pass distances, not similarities")
    return (matrix + matrix.T) / 2


class Spectrum(NamedTuple):
    """What the fit needs of the eigenproblem beside the embedding."""

    residuals: jax.Array
    """`(R,)` squared distances in feature space from each field to the span of the modes."""
    explained: jax.Array
    error: jax.Array
    """Eq. 27."""


def embed(
    fields: jax.Array, count: int, modes: int, factor: jax.Array | None, distances: Data | None, function: Any
) -> tuple[Embedding, Spectrum]:
    """Kernel PCA of the first `count` rows of `fields`. `factor` is the c of Eq. 18, or `None` if linear."""
    present, unit, scaled = to_device(np.arange(len(fields)) < count), None, None
    if distances is not None:
        unit = namespace(distances).where(distances.max() > 0, distances.max(), 1.0)
        scaled, unit = (
            to_device(padded(padded(distances / unit, len(fields)).T, len(fields))),
            to_device(unit),
        )
    matrix, diagonal, means, width = _kernel_matrix(fields, scaled, present, factor)
    modes = min(modes, count - 1)
    values, vectors = _pairs(matrix, modes)
    if not is_traced(matrix):
        values, vectors = jax.device_get((values, vectors))
        rank = int((values > _negligible(jax.device_get(diagonal))).sum())
        values, vectors = to_device(values[:rank]), to_device(vectors[:, :rank])
    del matrix
    values, scores, spectrum = _scores(values, vectors, fields, diagonal, present)
    return Embedding(fields, present, scores, values, means, width, unit, function), spectrum


@kernel()
def _kernel_matrix(
    fields: jax.Array, distances: jax.Array | None, present: jax.Array, factor: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array | None]:
    if distances is None:
        # In blocks, which bounds the scratch memory of the product.
        squares = map_blocks(
            lambda rows: kernel_pca.squared_distances(fields, rows), fields, size=1280, axis=1
        )
    else:
        squares = distances**2
    width = None if factor is None else factor * kernel_pca.spacing(squares, present)
    return *kernel_pca.centred(kernel_pca.similarity(squares, width), present), width


@kernel("modes")
def _pairs(matrix: jax.Array, modes: int) -> tuple[jax.Array, jax.Array]:
    count = modes + eigen.GUARD
    block = lanczos.block_width(len(matrix), count)
    if block is None:
        return eigen.leading_pairs(matrix, modes)
    scale = jax.lax.stop_gradient(jnp.linalg.norm(matrix))
    ritz = eigen.iterative_pairs(_scaled_product, (matrix, scale), len(matrix), count, block, 0.0)
    return ritz.values[:modes] * scale, ritz.vectors[:, :modes]


def _scaled_product(operand: tuple[jax.Array, jax.Array], vectors: jax.Array) -> jax.Array:
    return safe.divide(operand[0] @ vectors, operand[1])


def _negligible(diagonal: Data) -> Data:
    """The size of an eigenvalue that is only rounding."""
    eps = float(np.finfo(diagonal.dtype).eps)
    return 20 * eps * diagonal.sum() + eps**1.5


@kernel()
def _scores(
    values: jax.Array, vectors: jax.Array, fields: jax.Array, diagonal: jax.Array, present: jax.Array
) -> tuple[jax.Array, jax.Array, Spectrum]:
    values = jnp.where(values > _negligible(diagonal), values, 0)
    vectors = kernel_pca.oriented(vectors * present[:, None], fields)
    total, count = diagonal.sum(), present.sum()
    missed = jnp.maximum(total - values.sum(), 0)
    spectrum = Spectrum(diagonal - vectors**2 @ values, 1 - safe.divide(missed, total), missed / count)
    return values, vectors * jnp.sqrt(count), spectrum
