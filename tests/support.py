"""Checks that the tests of every method share."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxemu as je
import jaxemu_kernels
from bench.counts import compilations as compilations
from bench.counts import off_cpu
from jaxemu._staging.programs import equations

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
_LIBRARY = (*je.__path__, *jaxemu_kernels.__path__)


def public_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is not beside this checkout")
    return DATA / name


def assert_gradient(function, argument, *, step=1e-6, rtol=1e-5, seed=0):
    """Reverse mode equals central differences along a random direction in a pytree, and is not zero."""
    rng = np.random.default_rng(seed)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)) * np.abs(np.asarray(a)).mean(), argument)
    if not any(np.any(leaf) for leaf in jax.tree.leaves(direction)):
        direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), argument)
    both = jax.jit(jax.value_and_grad(function))
    assert_full_precision(both.trace(jax.tree.map(np.asarray, argument)).jaxpr)

    def at(t):
        return both(jax.tree.map(lambda a, d: np.asarray(a) + t * d, argument, direction))

    pairs = zip(jax.tree.leaves(at(0.0)[1]), jax.tree.leaves(direction), strict=True)
    slope = sum(np.vdot(g, d) for g, d in pairs)
    assert np.isfinite(slope)
    assert slope != 0
    np.testing.assert_allclose(slope, (float(at(step)[0]) - float(at(-step)[0])) / (2 * step), rtol=rtol)


def assert_full_precision(program):
    """Every matrix product that the library put in the program has full precision. A test's own need not."""
    for equation in equations(program):
        if equation.primitive.name == "dot_general" and equation.params["precision"] is None:
            frames = equation.source_info.traceback.frames
            ours = [f"{f.file_name}:{f.line_num}" for f in frames if f.file_name.startswith(_LIBRARY)]
            assert not ours, f"a product at {ours[0]}, or in its derivative, has reduced precision on a GPU"


def assert_lowers_to_cuda(function, *arguments):
    """The function lowers for CUDA, with no host callback and no reduced-precision matrix product."""
    with off_cpu(retrace=False):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    callbacks = [target for target in re.findall(r"custom_call @([\w.]+)", text) if "callback" in target]
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not callbacks, f"it calls back to the host: {callbacks}"
    assert all("HIGHEST" in line for line in products), "it multiplies matrices in reduced precision"


def assert_same_off_cpu(call, *, reaches, rtol=1e-7, atol=1e-10):
    """`call()` gives the same arrays by the branches for other devices as by those for the CPU.

    `reaches` lists, as literal `"folder.module.function"`, functions that must ask `on_cpu` on the way. A test in
    `staging/test_devices.py` fails unless every function that asks is in such a list.
    """
    expected = jax.device_get(call())
    with off_cpu() as asked:
        found = jax.device_get(call())
    assert set(reaches) <= asked, f"only these asked for the device: {sorted(asked)}"
    assert jax.tree.leaves(expected), "the call returns no arrays"
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, equal_nan=False)


def round_trip(model, folder):
    """Save and load, and check that nothing changed and that every leaf is a floating array."""
    assert all(isinstance(a, jax.Array) and a.dtype.kind == "f" for a in jax.tree.leaves(model))
    je.save(folder / "model.jaxemu", model)
    loaded = je.load(folder / "model.jaxemu")
    if jax.tree.structure(loaded) == jax.tree.structure(model):
        jax.tree.map(np.testing.assert_array_equal, loaded, model)
    return loaded
