"""What a fit with `like=model` takes from that model: its input columns and their polynomials."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import InputsLike, as_inputs
from jaxemu._inputs.marginals import check_support
from jaxemu._model.report import Check
from jaxemu._staging.host import qr
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.polynomial.regression import dependence

from . import families
from .basis import Basis, Space, count_levels


def check_like(like: object, kind: type, function: str, **sizes: object) -> None:
    """Refuse a `like` that `function` did not fit, or that comes with sizes of the caller's."""
    if not isinstance(like, kind):
        raise InputError(f"like must be a model from {function}, but is a {type(like).__name__}")
    if given := [name for name, size in sizes.items() if size is not None]:
        raise InputError(
            f"like fixes the terms, so {given[0]} cannot be given with it; leave one of them out"
        )


def check_inputs(inputs: "InputsLike | None", columns: Columns) -> None:
    """Refuse `inputs` other than those that the columns of `like` were fitted with."""
    if inputs is None:
        return
    given, kept = jax.tree.map(to_device, as_inputs(inputs, columns.dimension, columns.names)), columns.inputs
    parts = [kept and (kept.laws, kept.copula), (given.laws, given.copula)]
    if kept is None or not (is_traced(parts) or eqx.tree_equal(*on_host(parts), rtol=1e-5, atol=1e-7)):
        raise InputError(
            "inputs are not those that like was fitted with; leave inputs out, or fit without like"
        )


def space_like(
    columns: Columns, basis: Basis, ignored: tuple[str, ...], points: Data, place: Callable[[int], str]
) -> Space:
    """The space of a model with these columns and this basis, for new `(n, d)` data in the caller's units."""
    if columns.inputs is None:
        own = [families.uniform()] * columns.dimension
        for i, labels in columns.categorical.items():
            own[i] = families.categorical(np.arange(len(labels)), np.ones(len(labels)))
    else:
        inputs = on_host(columns.inputs)
        if isinstance(points, np.ndarray) and not is_traced(inputs):
            check_support(points, inputs.laws, columns.names, place)
        own = [families.family_of(law) for law in inputs.laws]
    scores, rows = on_host((basis.scores, basis.recurrence))
    own = [
        family._replace(score=scores[i], recurrence=functools.partial(_continued, rows[:, :, i], family))
        for i, family in enumerate(own)
    ]
    standard = on_host(columns.standardise(points))
    extent = namespace(standard).stack([standard.min(axis=0), standard.max(axis=0)])
    varying = np.array([label not in ignored for label in columns.labels])
    return Space(dataclasses.replace(columns, extent=to_device(extent)), own, varying, count_levels(points))


def _continued(rows: Data, family: families.Family, degree: int) -> Data:
    """A recurrence that starts with `rows`. Higher degrees serve only to estimate the error."""
    further = family.recurrence(degree)[len(rows) :].astype(rows.dtype)
    return namespace(rows, further).concatenate([rows[:degree], further])


def with_room(space: Space, basis: Basis, size: int) -> Basis:
    """The plain products of `basis`, padded to `size` and with the higher degrees of its `space`."""
    padded = space.basis(np.full((1, space.columns.dimension), len(basis.recurrence)), 1)
    terms = on_host(basis.exponents)
    terms = namespace(terms).pad(terms, ((0, size - len(terms)), (0, 0)))
    return dataclasses.replace(padded, exponents=to_device(terms), width=basis.width)


def are_independent(psi: Data, used: Data, rows: Data) -> Flag:
    """Whether the `used` terms of `(terms, n)` values differ on these `rows` by as much as a search asks."""
    xp = namespace(psi, used, rows)
    used = xp.asarray(used, psi.dtype)
    design = xp.concatenate([psi.T * xp.asarray(rows, psi.dtype)[:, None] * used[None], xp.diag(1 - used)])
    return (xp.diag(qr(design)[1]) ** 2 > dependence(to_device(0)) * (design**2).sum(axis=0)).all()


def suits(design: Flag) -> Check:
    """The check that the new points can fix the basis of `like`."""
    return Check(
        design,
        "the basis of like was chosen for other points, and these cannot fix it, as when a category or a level of an "
        "input is missing; add such runs, or fit without like",
    )
