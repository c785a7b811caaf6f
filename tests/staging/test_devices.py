"""What only a GPU would show: the branches that are chosen off the CPU, and products of reduced precision."""

import ast
import os
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu_kernels.gp import gram
from jaxemu_kernels.linalg.qr import qr
from jaxemu_kernels.staging import cores, kernel
from support import assert_full_precision, assert_gradient, assert_lowers_to_cuda, assert_same_off_cpu

ROOT = Path(__file__).parents[2]
SOURCES = [*ROOT.glob("jaxemu/**/*.py"), *ROOT.glob("kernels/**/*.py")]


def functions(node, prefix):
    """The functions and methods, without those nested in them, each under its dotted name."""
    for child in node.body:
        if isinstance(child, ast.ClassDef):
            yield from functions(child, f"{prefix}.{child.name}")
        elif isinstance(child, ast.FunctionDef):
            yield f"{prefix}.{child.name}", child


def test_every_choice_of_device_has_a_test_that_takes_both_branches():
    asking = {
        name
        for path in SOURCES
        if "on_cpu" in (text := path.read_text("utf-8"))
        for name, function in functions(ast.parse(text), f"{path.parent.name}.{path.stem}")
        if any(isinstance(node, ast.Name) and node.id == "on_cpu" for node in ast.walk(function))
    }
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    reached = {
        name for names in re.findall(r"reaches=(\[.*?\])", tests, re.S) for name in ast.literal_eval(names)
    }
    assert asking
    assert not asking - reached, "name each in the `reaches` of an `assert_same_off_cpu`"


def test_a_branch_that_is_not_reached_or_differs_fails():
    from jaxemu_kernels.staging import on_cpu

    with pytest.raises(AssertionError, match="only these asked"):
        assert_same_off_cpu(lambda: 1.0, reaches=("gp.gram._pair_sums",))
    with pytest.raises(AssertionError, match="Not equal"):
        assert_same_off_cpu(lambda: float(on_cpu()), reaches=())


def test_sums_over_pairs_of_points():
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(9, 3)), rng.normal(size=(9, 9)), np.array([1.0, 1.5, 2.0])
    assert_same_off_cpu(lambda: jax.jit(gram.power_pullback)(*arguments), reaches=["gp.gram._pair_sums"])


@pytest.mark.slow
def test_polynomials_of_many_trajectories():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(70, 20, 2))
    y = np.exp(rng.normal(size=(70, 1)) * x[..., 0] / 2) + x[..., 1]

    def fit():
        field = je.fit_spectral(x, y, selection="separate", degree=3, q=1, modes=2, latent="gaussian")
        return field.trajectories(x[0]), field.eigenvalues

    assert_same_off_cpu(fit, reaches=["pce._search._paths", "pce._search.paths"])


def test_a_cross_approximation():
    def fit():
        train = je.tt_cross(lambda p: jnp.sin(p.sum()), je.domains.Box([0, 0], [1, 1]), key=jax.random.key(0))
        return train(np.random.default_rng(0).uniform(size=(8, 2)))

    assert_same_off_cpu(fit, reaches=["tt._function._first_values"])


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_threads_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert cores() == len(allowed)
    assert not [path.name for path in SOURCES if "workers=-1" in path.read_text("utf-8")]


def total(arrays):
    return sum(jnp.sin(array).sum() for array in jax.tree.leaves(arrays))


@pytest.mark.parametrize("shape", [(6, 3), (3, 5)])
def test_qr_has_its_first_and_second_derivatives_at_full_precision(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    function = kernel()(lambda a: total(qr(a)))
    jax.tree.map(np.testing.assert_allclose, jax.jit(qr)(matrix), tuple(np.linalg.qr(matrix)))
    assert_gradient(function, matrix)
    assert_lowers_to_cuda(jax.hessian(function), matrix)


def test_no_source_takes_jaxs_qr():
    found = {
        path.name
        for path in SOURCES
        if re.search(r"\b(jnp|xp|lax|jax\.\w+)\.linalg\.qr\(", path.read_text("utf-8"))
    }
    assert found == {"qr.py"}, "use jaxemu_kernels.linalg.qr"


def test_the_other_factorisations_of_jax_keep_full_precision_in_their_gradients():
    linalg = jnp.linalg

    @kernel()
    def factorised(a):
        square = linalg.cholesky(a), linalg.eigh(a), linalg.inv(a), linalg.slogdet(a), linalg.solve(a, a)
        any_shape = linalg.svd(a, full_matrices=False), linalg.lstsq(a, a)[0], jax.lax.linalg.lu(a)[0]
        return total((square, any_shape, jax.scipy.linalg.solve_triangular(a, a)))

    assert_lowers_to_cuda(jax.grad(factorised), np.eye(3))


def test_a_derivative_rule_that_escapes_is_found_by_every_test_of_a_gradient():
    @jax.custom_jvp
    def square(a):
        return a @ a

    square.defjvps(lambda change, _, a: change @ a + a @ change)
    with pytest.raises(AssertionError, match="reduced precision"):
        assert_gradient(kernel()(lambda a: square(a).sum()), np.eye(2))
    assert_full_precision(jax.make_jaxpr(jax.grad(lambda a: square(a).sum()))(np.eye(2)))
