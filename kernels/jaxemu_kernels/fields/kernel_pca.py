"""Kernel PCA and its two published pre-images. Equations are those of Ma and Zabaras.

Training fields are padded with rows of zeros, which `present` marks with 0. Scores and latent vectors have
unit variance: they are the paper's coordinates over sqrt(eigenvalue / R).
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.linalg.eigen import signs

_FIXED_POINT_STEPS = 24
_GROUP = 8


def squared_distances(first: Float[Array, "n cells"], second: Float[Array, "m cells"]) -> Float[Array, "n m"]:
    """Between the rows of two arrays, which should be centred."""
    norms = [jnp.einsum("nc,nc->n", rows, rows) for rows in (first, second)]
    return norms[0][:, None] + norms[1][None, :] - 2 * jnp.einsum("nc,mc->nm", first, second)


def spacing(squares: Float[Array, "R R"], present: Float[Array, " R"]) -> Float[Array, ""]:
    """The mean squared distance to the nearest other field (Eq. 18). A field's own repeats do not count."""
    usual = present @ squares @ present / present.sum() ** 2
    apart = (squares > 200 * jnp.finfo(squares.dtype).eps * usual) & (present[None, :] > 0.5)
    nearest = jnp.where(apart, squares, jnp.inf).min(axis=1)
    mean = jnp.where(jnp.isfinite(nearest), nearest, 0) @ present / present.sum()
    return jnp.where(mean > 0, mean, 1)


def similarity(squares: Float[Array, "n m"], width: Float[Array, ""] | None) -> Float[Array, "n m"]:
    """The Gaussian kernel with sigma^2 = `width`, or else the linear one, but for terms that centring removes."""
    return -squares / 2 if width is None else jnp.expm1(-squares / (2 * width))


def centred(
    matrix: Float[Array, "R R"], present: Float[Array, " R"]
) -> tuple[Float[Array, "R R"], Float[Array, " R"], Float[Array, " R"]]:
    """HKH (Eq. 9), its diagonal, and the means of K's rows.

    The constant vector and the padding get negative eigenvalues, so that neither is taken for a mode.
    """
    count = present.sum()
    means = matrix @ present / count
    shift = means - means @ present / (2 * count)
    diagonal = -2 * shift * present
    sink = diagonal.sum() / count + jnp.finfo(matrix.dtype).eps
    inside = present[:, None] * present[None, :] * (matrix - shift[:, None] - shift[None, :] - sink / count)
    return inside - jnp.diag(sink * (1 - present)), diagonal, means


def oriented(vectors: Float[Array, "R r"], fields: Float[Array, "R cells"]) -> Float[Array, "R r"]:
    """Eigenvectors with signs that do not depend on the order of the fields."""
    # The third moment decides for a mode that no cell is correlated with.
    marks = jnp.concatenate([vectors.T @ fields, 1e-3 * (vectors**3).sum(axis=0)[:, None]], axis=1)
    return vectors * signs(lax.stop_gradient(marks).T)[None, :]


def largest(values: Float[Array, "n R"], count: int) -> Int[Array, "n k"]:
    """Where each row's `count` largest values are.

    They lie in the `count` groups of columns with the largest maxima, and two short selections beat a long one.
    """
    groups = values.shape[1] // _GROUP
    if values.shape[1] % _GROUP or groups < 4 * count:
        return lax.top_k(values, count)[1]
    best = lax.top_k(functools.reduce(jnp.maximum, jnp.split(values, _GROUP, axis=1)), count)[1]
    columns = jnp.concatenate([best + member * groups for member in range(_GROUP)], axis=1)
    chosen = lax.top_k(jnp.take_along_axis(values, columns, axis=1), count)[1]
    return jnp.take_along_axis(columns, chosen, axis=1)


def neighbours(
    points: Float[Array, "n r"],
    training: Float[Array, "R r"],
    residuals: Float[Array, " R"],
    count: int,
    gaussian: bool,
) -> tuple[Int[Array, "n k"], Float[Array, "n k"]]:
    """The nearest training fields to `points` of feature space, and their weights (Eqs. 42, 46 and 47).

    `residuals` are the squared distances from the training fields to the span of the modes.
    """
    nearness = points @ (2 * training).T - ((training**2).sum(axis=1) + residuals)[None, :]
    # Only in single precision does a CPU select without sorting each row. The weights keep every digit.
    index = largest(lax.stop_gradient(nearness).astype(jnp.float32), count)
    squares = (points**2).sum(axis=1, keepdims=True) - jnp.take_along_axis(nearness, index, axis=1)
    eps = float(jnp.finfo(points.dtype).eps)
    squares = jnp.maximum(squares, eps**2)
    if gaussian:
        squares = -jnp.log1p(-jnp.minimum(squares / 2, 1 - eps))
    weights = lax.rsqrt(squares)
    return index, weights / weights.sum(axis=1, keepdims=True)


def blend(
    fields: Float[Array, "R cells"], index: Int[Array, "n k"], weights: Float[Array, "n k"]
) -> Float[Array, "n cells"]:
    """Weighted sums of a few rows each, written out so that they fuse into one pass over the result."""
    terms = [
        weights[:, j, None]
        * fields.at[index[:, j]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for j in range(index.shape[1])
    ]
    return sum(terms[1:], terms[0])


def fixed_point(
    beta: Float[Array, "n R"],
    fields: Float[Array, "R cells"],
    gram: Float[Array, "R R"] | None,
    width: Float[Array, ""],
) -> tuple[Float[Array, "n R"], Float[Array, " n"]]:
    """The weights of Eq. 40 after iterating Eq. 38 from the linear pre-image, and their last change."""
    norms = jnp.einsum("nc,nc->n", fields, fields)[None, :]

    def step(theta: Array, _: None) -> tuple[Array, Array]:
        products = (theta @ fields) @ fields.T if gram is None else theta @ gram
        exponent = jnp.where(beta != 0, (products - norms / 2) / width, -jnp.inf)
        terms = beta * jnp.exp(exponent - lax.stop_gradient(exponent.max(axis=1, keepdims=True)))
        total = terms.sum(axis=1, keepdims=True)
        # Where the denominator cancels the step would fly off, so it is not taken.
        stable = total > 1e-3 * jnp.abs(terms).sum(axis=1, keepdims=True)
        new = jnp.where(stable, safe.divide(terms, total), theta)
        return new, jnp.where(stable[:, 0], jnp.abs(new - theta).sum(axis=1), 1)

    theta, changes = lax.scan(step, beta, length=_FIXED_POINT_STEPS)
    return theta, changes[-1]
