"""Compiled code is dropped when there is too much of it, so that a long-lived process levels off."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxemu_kernels import staging


@pytest.fixture
def drops(monkeypatch):
    """Gains an entry in place of each drop, starting from an empty code space."""
    found = []
    monkeypatch.setattr(jax, "clear_caches", lambda: found.append(True))
    monkeypatch.setattr(staging.code_space, "programs", 0)
    monkeypatch.setattr(staging.code_space, "news", 0)
    return found


def pretend(monkeypatch, folder, mappings):
    (folder / "maps").write_text("a mapping\n" * mappings)
    (folder / "max_map_count").write_text("100\n")
    monkeypatch.setattr(staging, "Path", lambda name: folder / name.rpartition("/")[2])


@pytest.mark.parametrize(("mappings", "dropped"), [(70, False), (80, True)])
@pytest.mark.parametrize("whose", ["ours", "the caller's"])
def test_code_is_dropped_before_it_takes_all_mappings(whose, mappings, dropped, drops, monkeypatch, tmp_path):
    pretend(monkeypatch, tmp_path, mappings)
    ours, theirs = staging.kernel()(lambda x: 2 * x), jax.jit(lambda x: 3 * x)
    for size in range(1, 18):
        (ours if whose == "ours" else theirs)(np.ones(size))
        ours(np.ones(1))
    assert bool(drops) == dropped


def test_only_the_outermost_kernels_count_and_only_when_they_are_new(drops, monkeypatch, tmp_path):
    pretend(monkeypatch, tmp_path, 0)
    monkeypatch.setattr(staging.code_space, "MOST_PROGRAMS", 16)
    inner = staging.kernel()(lambda x: 2 * x)
    outer = staging.kernel()(lambda x: inner(x[1:]).sum() + inner(x[:, None]).sum())
    for size in [*range(1, 16)] * 3:
        jax.eval_shape(outer, np.ones(size))
    assert not drops
    for size in range(16, 18):
        jax.eval_shape(outer, np.ones(size))
    assert len(drops) == 1


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the system does not list mappings")
def test_mappings_level_off_under_the_callers_own_jit(monkeypatch):
    monkeypatch.setattr(staging.code_space, "MOST_PROGRAMS", 16)
    total, taken = staging.kernel()(lambda x: jnp.sin(x).sum()), []
    staging.code_space.drop()
    own = jax.jit(lambda x: total(x) + 1)
    for size in range(1, 41):
        assert float(own(np.ones(size))) == pytest.approx(size * np.sin(1) + 1)
        taken.append(Path("/proc/self/maps").read_bytes().count(b"\n"))
    growth = max(taken[:16]) - taken[0]
    assert min(taken[-16:]) < taken[0] + growth / 2
