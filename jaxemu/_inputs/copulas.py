"""How inputs depend on each other: the joint law of their normal scores. Arrays of points are `(n, d)`."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import InputError
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace
from jaxemu_kernels.copulas import vine

from .checks import as_array, column_names
from .columns import find_column


@saved("inputs.gaussian")
class GaussianCopula(eqx.Module):
    correlation: Data

    def scores(self, noise: jax.Array) -> jax.Array:
        """Dependent scores from independent standard normal variables."""
        return noise @ jnp.linalg.cholesky(self.correlation).T

    def noise(self, scores: jax.Array) -> jax.Array:
        """The inverse of `scores`."""
        return solve_triangular(jnp.linalg.cholesky(self.correlation), scores.T, lower=True).T

    def select(self, columns: Sequence[int]) -> "GaussianCopula":
        return GaussianCopula(self.correlation[np.ix_(columns, columns)])


@saved("inputs.vine")
class VineCopula(eqx.Module):
    """See `jaxemu_kernels.copulas.vine` for the arrays."""

    order: Data
    drawable: Data
    pairs: Data
    correlation: Data
    """Of the scores."""

    def _arrays(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return jnp.asarray(self.order), jnp.asarray(self.drawable), jnp.asarray(self.pairs)

    def scores(self, noise: jax.Array) -> jax.Array:
        return vine.transform(*self._arrays(), noise.T).T

    def noise(self, scores: jax.Array) -> jax.Array:
        return vine.to_noise(*self._arrays(), scores.T).T

    def log_density(self, scores: jax.Array) -> jax.Array:
        return vine.log_density(*self._arrays(), scores.T)

    def select(self, columns: Sequence[int]) -> "VineCopula":
        if len(columns) < len(self.order):
            raise InputError(
                "inputs has more columns than the model, and a vine cannot leave any out; call "
                "Inputs.from_data with the model's columns only"
            )
        xp = namespace(self.order)
        order = xp.asarray(np.argsort(columns), float)[xp.round(xp.asarray(self.order)).astype(int)]
        return VineCopula(order, self.drawable, self.pairs, self.correlation[np.ix_(columns, columns)])


Copula = GaussianCopula | VineCopula


def gaussian_copula(correlation: object, names: tuple[str, ...]) -> GaussianCopula | None:
    """From a matrix, a frame, or a mapping from pairs of names. Independence gives `None`."""
    size = len(names)
    if isinstance(correlation, Mapping):
        matrix = _from_pairs(correlation, names)
    else:
        matrix = as_array(correlation, "correlation")
        if matrix.shape != (size, size):
            raise InputError(
                f"correlation must have shape {(size, size)} or be a dict from pairs of names, but has shape "
                f"{matrix.shape}"
            )
        if labels := column_names(correlation):
            order = [find_column(labels, name, "correlation") for name in names]
            matrix = matrix[np.ix_(order, order)]
    if is_traced(matrix):
        return GaussianCopula(matrix)
    if np.abs(matrix - matrix.T).max() > 1e-6 or np.abs(np.diagonal(matrix) - 1).max() > 1e-6:
        raise InputError("correlation must be symmetric with ones on its diagonal; is it a covariance?")
    matrix = np.where(np.eye(size, dtype=bool), 1, (matrix + matrix.T) / 2)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < 1e-6:
        worst = [repr(name) for name, entry in zip(names, vectors[:, 0], strict=True) if abs(entry) > 0.1]
        raise InputError(
            f"correlation is not positive definite (its least eigenvalue is {values[0]:.3g}): no inputs can have "
            f"these correlations among {', '.join(worst)}; weaken them, or drop an input that the others fix"
        )
    return GaussianCopula(matrix) if (matrix != np.eye(size)).any() else None


def _from_pairs(pairs: Mapping[object, object], names: tuple[str, ...]) -> Data:
    matrix, seen = np.eye(len(names)), {}
    for pair, given in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(
                f"correlation must have pairs of names as keys, such as ('a', 'b'), not {pair!r}"
            )
        i, j = sorted(find_column(names, str(name), "inputs, to which correlation refers,") for name in pair)
        value = as_array(given, f"the correlation of {pair}")
        if i == j or value.ndim or (not is_traced(value) and abs(value) > 1):
            raise InputError(
                f"correlation must give two different inputs a number from -1 to 1, unlike {pair}"
            )
        if (i, j) not in seen:
            place = np.zeros(matrix.shape)
            place[i, j] = place[j, i] = 1
            matrix, seen[i, j] = matrix + value * place, value
        elif is_traced(value, seen[i, j]) or value != seen[i, j]:
            raise InputError(f"correlation has two values for {pair}; give each pair once")
    return matrix
