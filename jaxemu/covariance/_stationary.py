"""The stationary families, each with one lengthscale an input or one for all."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.gp import correlation

from ._base import Covariance, positive, shown


class Stationary(Covariance):
    """`variance` times a correlation that depends on `(a - b) / lengthscale`."""

    lengthscale: eqx.AbstractVar[jax.Array]
    variance: eqx.AbstractVar[jax.Array]

    @abc.abstractmethod
    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        """From the scaled differences, one array an input."""

    @property
    def _is_stationary(self) -> bool:
        return True

    @property
    def _separates(self) -> bool:
        return True

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        rates = jnp.broadcast_to(1 / self.lengthscale, a.shape[-1:])
        return self.variance * self._correlation(
            [(a[..., i] - b[..., i]) * rates[i] for i in range(a.shape[-1])]
        )

    def _bound(self, dimension: int) -> Covariance:
        for name in ("lengthscale", "power"):
            if (size := np.size(getattr(self, name, 1))) not in (1, dimension):
                raise InputError(
                    f"covariance has {size} values of {name} but the points have {dimension} input(s); "
                    "give one number, or one an input"
                )
        return self

    def _factors(self, dimension: int) -> list[Covariance] | None:
        if dimension > 1 and not self._separates:
            return None

        def factor(index: int) -> Covariance:
            one = jax.tree.map(lambda leaf: leaf[index % leaf.size] if leaf.ndim else leaf, self)
            return eqx.tree_at(lambda k: k.variance, one, replace_fn=jnp.ones_like) if index else one

        return [factor(index) for index in range(dimension)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={shown(v)}' for k, v in vars(self).items())})"


def _square(gaps: list[jax.Array]) -> jax.Array:
    return correlation.total([gap**2 for gap in gaps])


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


@saved("covariance.gaussian")
class Gaussian(Stationary):
    """`variance * exp(-|(a - b) / lengthscale|²)`. There is no factor of a half.

    >>> import jaxemu as je
    >>> round(float(je.covariance.Gaussian(2.0)(0.0, 2.0)), 4)
    0.3679
    """

    lengthscale: jax.Array
    variance: jax.Array

    def __init__(self, lengthscale: Numbers, variance: Numbers = 1.0) -> None:
        self.lengthscale = positive(lengthscale, "lengthscale", rank=1)
        self.variance = positive(variance, "variance", rank=0)

    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        return jnp.exp(-_square(gaps))


@saved("covariance.exponential")
class Exponential(Stationary):
    """`variance * exp(-|(a - b) / lengthscale|)`, in the Euclidean norm or, if `separable`, the 1-norm.

    >>> import jaxemu as je
    >>> round(float(je.covariance.Exponential(7.0, separable=True)([0.0, 0.0], [3.0, 4.0])), 4)
    0.3679
    """

    lengthscale: jax.Array
    variance: jax.Array
    separable: bool = eqx.field(static=True)

    def __init__(self, lengthscale: Numbers, variance: Numbers = 1.0, separable: bool = False) -> None:
        self.lengthscale = positive(lengthscale, "lengthscale", rank=1)
        self.variance = positive(variance, "variance", rank=0)
        self.separable = _flag(separable, "separable")

    @property
    def _separates(self) -> bool:
        return self.separable

    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        if self.separable:
            return correlation.separable_matern(gaps, 0.5)
        return correlation.matern(_square(gaps), 0.5)


@saved("covariance.matern")
class Matern(Stationary):
    """`variance * 2^(1 - nu) / Γ(nu) * z^nu * K_nu(z)` in `z = sqrt(2 nu) |(a - b) / lengthscale|`.

    If `separable`, it is the product of this over the inputs. `nu` is a Python number of at least 0.1, and is
    not fitted. The orders 0.5, 1.5, 2.5, ... have a closed form; others cost about a hundred times as much.

    >>> import jaxemu as je
    >>> round(float(je.covariance.Matern(1.0, nu=1.5)(0.0, 1.0)), 4)
    0.4834
    """

    lengthscale: jax.Array
    variance: jax.Array
    nu: float = eqx.field(static=True)
    separable: bool = eqx.field(static=True)

    def __init__(
        self, lengthscale: Numbers, variance: Numbers = 1.0, nu: float = 2.5, separable: bool = False
    ) -> None:
        self.lengthscale = positive(lengthscale, "lengthscale", rank=1)
        self.variance = positive(variance, "variance", rank=0)
        self.separable = _flag(separable, "separable")
        try:
            self.nu = float(nu)
        except (TypeError, ValueError):
            self.nu = math.nan
        if not self.nu >= 0.1:
            raise InputError(f"nu must be a Python number of at least 0.1, such as 1.5 or 2.5, not {nu!r}")

    @property
    def _separates(self) -> bool:
        return self.separable or math.isinf(self.nu)

    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        if self.separable:
            return correlation.separable_matern(gaps, self.nu)
        return correlation.matern(_square(gaps), self.nu)


@saved("covariance.power-exponential")
class PowerExponential(Stationary):
    """`variance * exp(-sum(|(a - b) / lengthscale| ** power))`, with `power` in (0, 2], or one an input.

    >>> import jaxemu as je
    >>> round(float(je.covariance.PowerExponential(1.0, power=0.5)(0.0, 4.0)), 4)
    0.1353
    """

    lengthscale: jax.Array
    variance: jax.Array
    power: jax.Array

    def __init__(self, lengthscale: Numbers, variance: Numbers = 1.0, power: Numbers = 1.5) -> None:
        self.lengthscale = positive(lengthscale, "lengthscale", rank=1)
        self.variance = positive(variance, "variance", rank=0)
        self.power = positive(power, "power", rank=1)
        if not is_traced(power) and np.max(np.asarray(power)) > 2:
            raise InputError(f"power must be at most 2, not {power}; past that it is not positive definite")

    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        powers = jnp.broadcast_to(self.power, (len(gaps),))
        return correlation.power_exponential(gaps, [powers[i] for i in range(len(gaps))])


@saved("covariance.spherical")
class Spherical(Stationary):
    """`variance * (1 - 1.5 r + 0.5 r³)` in `r = |(a - b) / lengthscale|`, and zero beyond `r = 1`. Up to 3-D.

    >>> import jaxemu as je
    >>> float(je.covariance.Spherical(2.0)(0.0, 1.0))
    0.3125
    """

    lengthscale: jax.Array
    variance: jax.Array

    def __init__(self, lengthscale: Numbers, variance: Numbers = 1.0) -> None:
        self.lengthscale = positive(lengthscale, "lengthscale", rank=1)
        self.variance = positive(variance, "variance", rank=0)

    @property
    def _separates(self) -> bool:
        return False

    def _correlation(self, gaps: list[jax.Array]) -> jax.Array:
        r = safe.sqrt(jnp.minimum(_square(gaps), 1))
        return (1 - r) ** 2 * (1 + r / 2)

    def _bound(self, dimension: int) -> Covariance:
        if dimension > 3:
            raise InputError(
                f"covariance is Spherical, which is not positive definite for {dimension} inputs but only for up "
                "to 3; use Exponential"
            )
        return super()._bound(dimension)


@saved("covariance.nugget")
class Nugget(Covariance):
    """`variance` where the two points are equal, and zero elsewhere: variation on a scale below any spacing.

    It belongs to the field, so draws have it and exact measurements include it. An error of measurement is
    `noise=` instead.

    >>> import jaxemu as je
    >>> k = je.covariance.Spherical(2.0) + je.covariance.Nugget(0.25)
    >>> float(k(0.0, 0.0)), float(k(0.0, 1.0))
    (1.25, 0.3125)
    """

    variance: jax.Array

    def __init__(self, variance: Numbers) -> None:
        self.variance = positive(variance, "variance", rank=0)

    @property
    def _is_stationary(self) -> bool:
        return True

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        distance = correlation.total([jnp.abs(a[..., i] - b[..., i]) for i in range(a.shape[-1])])
        return jnp.where(distance == 0, self.variance, 0)

    def _bound(self, dimension: int) -> Covariance:
        return self

    def __repr__(self) -> str:
        return f"Nugget(variance={shown(self.variance)})"
