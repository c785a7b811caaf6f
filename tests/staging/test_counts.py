"""The counters of `bench/counts.py`, on cases whose counts are known."""

import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bench.counts import compilations, loop_steps, off_cpu, waits
from jaxemu_kernels.staging import kernel, on_cpu

_next = jax.jit(lambda x: (x + 1, x + 2))

READS = {
    "asarray": np.asarray,
    "array": np.array,
    "in a list": lambda a: np.array([a, a]),
    "ufunc": np.exp,
    "function": lambda a: np.stack([a, a]),
    "assignment": lambda a: np.zeros(2).__setitem__(slice(1), a),
    "float": float,
    "int": int,
    "bool": bool,
    "item": lambda a: a.item(),
    "tolist": lambda a: a.tolist(),
    "format": lambda a: f"{a:.2f}",
    "repr": repr,
    "pickle": pickle.dumps,
    "device_get": jax.device_get,
    "block": lambda a: a.block_until_ready(),
    "block on a tree": lambda a: jax.block_until_ready([a, a]),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_every_way_to_the_host_is_a_wait(read):
    x = jnp.zeros(())
    with waits() as count:
        for _ in range(3):
            x, _ = _next(x)
            read(x)
    assert count.waits == 3


def test_queued_work_and_results_that_are_read_together_cost_one_wait():
    x = jnp.zeros(())
    with waits() as count:
        for _ in range(5):
            x, y = _next(x)
        assert (count.waits, x.shape) == (0, ())
        assert (float(x), np.asarray(y), float(x)) == (5, 6, 5)
    assert (count.waits, count.copies) == (1, 2)
    assert "test_counts" in count.places[0]
    assert memoryview(_next(x)[0]).nbytes == 8
    float(_next(x)[0])
    assert count.waits == 1


def test_waits_in_other_threads_count():
    with waits() as count:
        thread = threading.Thread(target=lambda: np.asarray(_next(jnp.zeros(()))[0]))
        thread.start()
        thread.join()
    assert count.waits == 1


def test_loop_steps_are_those_that_ran():
    @kernel()
    def climb(x):
        return lax.while_loop(lambda x: x < 10, lambda x: lax.fori_loop(0, 2, lambda _, x: x + 0.5, x), x)

    @kernel("batched")
    def all_climb(starts, batched):
        ends = jax.vmap(climb)(starts) if batched else lax.map(climb, starts)
        return lax.cond(ends[0] > 0, lambda: ends, lambda: lax.map(climb, -ends))

    starts = np.array([3.0, 8.0])
    with loop_steps() as in_turn:
        np.testing.assert_array_equal(all_climb(starts, False), 10)
    with loop_steps() as together:
        np.testing.assert_array_equal(all_climb(starts, batched=True), 10)
    assert (in_turn.steps, together.steps) == (2 + 3 * (7 + 2), 3 * 7)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it starts from the CPU's branch")
def test_the_two_branches_never_share_compiled_code():
    @kernel()
    def inner(x):
        return x + int(on_cpu())

    outer = jax.jit(lambda x: lax.map(inner, x))
    x = np.zeros(1, int)
    for _ in range(2):
        assert (inner(0), outer(x)[0]) == (1, 1)
        with off_cpu() as asked:
            assert (inner(0), outer(x)[0]) == (0, 0)
        assert asked == {"staging.test_counts.test_the_two_branches_never_share_compiled_code"}
    with compilations() as names:
        inner(0), inner(x), inner(x)
    assert names == ["jit(inner)"]
