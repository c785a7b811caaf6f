"""C-vines and D-vines on normal scores, `(r, n)`.

Both have one pair for each tree t and variable j > t, and differ only in the partner of j there: the tree's root
in a C-vine, and variable j - t - 1 in a D-vine. So the structure is data, like the families, and one compilation
serves every vine of a size. Pairs are visited one at a time, so that only their own family is evaluated, but a
GPU fits all the pairs of a tree together.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxemu_kernels.distributions.monotone import log_normal
from jaxemu_kernels.staging import kernel, on_cpu

from . import pair_fit, pairs

_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def _orders(scores: Array, mask: Array) -> Array:
    """The variables' order in a C-vine and in a D-vine, `(2, r)`, each strongest in its first trees."""
    size, weights = len(scores), mask / mask.sum()
    centred = scores - (scores @ weights)[:, None]
    covariance = (centred * weights[None, :]) @ centred.T + 1e-4 * jnp.eye(size, dtype=scores.dtype)
    variables = jnp.arange(size)

    def strengths(covariance: Array, left: Array) -> Array:
        """|Kendall's tau| between the variables that are left, as a Gaussian copula would have it."""
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-6))
        tau = jnp.arcsin(jnp.minimum(jnp.abs(covariance) / jnp.outer(sd, sd), 1))
        return jnp.where(jnp.outer(left, left) & (variables[:, None] != variables[None, :]), tau, 0)

    def first_best(values: Array, left: Array) -> Array:
        # The last two variables always tie, and rounding must not decide between them.
        values = jnp.where(left, values, -1)
        return jnp.argmax(values >= values.max() - 1e-4)

    def next_root(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        covariance, left = state
        root = first_best(strengths(covariance, left).sum(axis=1), left)
        given = covariance - jnp.outer(covariance[root], covariance[root]) / jnp.maximum(
            covariance[root, root], 1e-6
        )
        return (given, left & (variables != root)), root

    everyone = jnp.ones(size, bool)
    star = lax.scan(next_root, (covariance, everyone), length=size)[1]
    tau = strengths(covariance, everyone)

    def path_from(start: Array) -> Array:
        def walk(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            here, left = state[0], state[1] & (variables != state[0])
            return (first_best(tau[here], left), left), here

        return lax.scan(walk, (start, everyone), length=size)[1]

    paths = jax.vmap(path_from)(variables)
    return jnp.stack([star, paths[first_best(tau[paths[:, :-1], paths[:, 1:]].sum(axis=1), everyone)]])


def edges(size: int) -> list[tuple[int, int]]:
    """Each pair's tree and variable. Within a tree they run backwards, so that partners are updated last."""
    return [(tree, j) for tree in range(size - 1) for j in range(size - 1, tree, -1)]


def _climb(scores: Array, drawable: Array, visit: Callable, state: object, rows: Array | None) -> tuple:
    """Go up the trees. `visit(state, row, tree, partner, score)` gives the next state and the pair."""

    def step(carry: tuple, edge: tuple) -> tuple[tuple, Array]:
        # The second half of `work` holds each variable's partner, conditioned on that variable in turn.
        (work, state), ((tree, j), row) = carry, edge
        partner, score = work[jnp.where(drawable, size + j - 1, tree)], work[j]
        state, pair = visit(state, row, tree, partner, score)
        back = jnp.where(drawable, pairs.swapped(pair), 0)
        sides = jnp.stack([pair, back]), jnp.stack([partner, score]), jnp.stack([score, partner])
        both = lax.map(_checkpoint(lambda side: pairs.conditional(*side)), sides)
        return (work.at[j].set(both[0]).at[size + j].set(both[1]), state), pair

    size = len(scores)
    start = jnp.concatenate([scores, scores]), state
    (work, state), table = lax.scan(step, start, (jnp.asarray(edges(size)), rows))
    return state, table, work[:size]


def _fit_by_pairs(scores: Array, drawable: Array, mask: Array) -> tuple[Array, Array]:
    """By how much the vine beats independence under BIC, and its pairs."""

    def visit(state: tuple, _: None, tree: Array, partner: Array, score: Array) -> tuple[tuple, Array]:
        def independent(*_: Array) -> tuple[Array, Array]:
            return jnp.asarray(pairs.INDEPENDENT, scores.dtype), jnp.zeros((), scores.dtype)

        last, total = state
        pair, gain = lax.cond(tree <= last, pair_fit.choose, independent, partner, score, mask)
        return (jnp.where(gain > 0, tree + 1, last), total + jnp.where(pair[0] > 0, gain, 0)), pair

    (_, total), table, _ = _climb(
        scores, drawable, visit, (jnp.ones((), int), jnp.zeros((), scores.dtype)), None
    )
    return total, table


def _fit_by_trees(scores: Array, drawable: Array, mask: Array) -> tuple[Array, Array]:
    """The same, with the pairs of a tree side by side. Each is evaluated in every family."""
    size = len(scores)
    independent = jnp.tile(jnp.asarray([pairs.INDEPENDENT], scores.dtype), (size, 1))

    def fit_tree(work: Array, tree: Array) -> tuple[Array, Array, Array]:
        # The variables that have left the vine repeat the tree's first pair, so that every tree has one shape.
        j = jnp.maximum(jnp.arange(size), tree + 1)
        own, partners = work[j], work[jnp.where(drawable, size + j - 1, tree)]
        found, gains = jax.vmap(pair_fit.choose, (0, 0, None))(partners, own, mask)
        sides = (found, jax.vmap(pairs.swapped)(found)), (partners, own), (own, partners)
        work = jax.vmap(_checkpoint(pairs.conditional))(*map(jnp.concatenate, sides))
        return work, found, jnp.where((j == jnp.arange(size)) & (found[:, 0] > 0), gains, 0)

    def skip(work: Array, _: Array) -> tuple[Array, Array, Array]:
        return work, independent, jnp.zeros(size, scores.dtype)

    def step(carry: tuple[Array, Array], tree: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        work, found, gains = lax.cond((tree <= 1) | carry[1], fit_tree, skip, carry[0], tree)
        return (work, (gains > 0).any()), (gains.sum(), found)

    start = jnp.concatenate([scores, scores]), jnp.asarray(True)
    gains, found = lax.scan(step, start, jnp.arange(size - 1))[1]
    trees, variables = jnp.asarray(edges(size)).T
    return gains.sum(), found[trees, variables]


@kernel()
def fit(scores: Float[Array, "r n"], mask: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The order `(r,)`, whether it is a D-vine, and the pairs `(edges, 4)`, all as floats.

    Both vines are fitted, and the one with the lesser BIC is kept. Each is truncated after the first tree in
    which no pair beats independence under BIC.
    """
    fit_one = _fit_by_pairs if on_cpu() else _fit_by_trees
    # Up to three variables, every vine is a C-vine.
    count = 1 if len(scores) <= 3 else 2
    orders = _orders(lax.stop_gradient(scores), mask)[:count]
    totals, tables = lax.map(
        lambda row: fit_one(scores[row[0]], row[1], mask), (orders, jnp.arange(count) > 0)
    )
    best = jnp.argmax(totals)
    return orders[best].astype(scores.dtype), best.astype(scores.dtype), tables[best]


def log_density(
    order: Array, drawable: Array, table: Array, scores: Float[Array, "r n"]
) -> Float[Array, " n"]:
    """The log density of the scores: the copula's, and their own normal ones."""

    @_checkpoint
    def visit(total: Array, pair: Array, _: Array, partner: Array, score: Array) -> tuple[Array, Array]:
        return total + pairs.density(
            pairs.family_of(pair), pair[1:3], pairs.prepare(pair, partner, score)
        ), pair

    ordered = scores[jnp.round(order).astype(int)]
    return _climb(ordered, drawable > 0.5, visit, log_normal(scores).sum(axis=0), table)[0]


def to_noise(order: Array, drawable: Array, table: Array, scores: Float[Array, "r n"]) -> Float[Array, "r n"]:
    """Scores to independent normal noise: the Rosenblatt transform, which `transform` inverts."""
    ordered = scores[jnp.round(order).astype(int)]
    return _climb(ordered, drawable > 0.5, lambda _, pair, *rest: (None, pair), None, table)[2][
        jnp.argsort(order)
    ]


def transform(order: Array, drawable: Array, table: Array, noise: Float[Array, "r n"]) -> Float[Array, "r n"]:
    """Normal noise to scores: the inverse Rosenblatt transform."""
    size, path = len(noise), drawable > 0.5
    places = edges(size)
    # Each variable comes down its trees. After each step a D-vine conditions the partner on it, for the next.
    steps = [
        (k, tree, j, inverse)
        for k, (tree, j) in sorted(enumerate(places), key=lambda edge: (edge[1][1], -edge[1][0]))
        for inverse in (1, 0)
        if inverse or j < size - 1
    ]
    index, trees, variables, inverse = (jnp.asarray(column) for column in zip(*steps, strict=True))
    inverse = inverse > 0
    last = jnp.where(pairs.family_of(table.T) > 0, jnp.asarray(places)[:, 0], 0).max()
    needed = inverse | (path & (trees < last))
    chosen = jnp.where(inverse[:, None], table[index], jax.vmap(pairs.swapped)(table[index]))
    # The second half of the work array holds the partners in each tree. In a C-vine they are the noise itself.
    partners = jnp.where(path & (trees == 0), variables - 1, size + trees)
    rows = jnp.where(
        inverse[None, :],
        jnp.stack([partners, variables, variables]),
        jnp.stack([variables, partners, jnp.where(needed, size + trees + 1, 2 * size - 1)]),
    )

    def step(work: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        pair, inverse, (given, source, target) = row
        return work.at[target].set(
            _checkpoint(pairs.conditional)(pair, work[given], work[source], inverse)
        ), None

    ordered = noise[jnp.round(order).astype(int)]
    chosen = jnp.where(needed[:, None], chosen, 0)
    work = lax.scan(step, jnp.concatenate([ordered, ordered]), (chosen, inverse, rows.T))[0]
    return work[jnp.argsort(order)]
