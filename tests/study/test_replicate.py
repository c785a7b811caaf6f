"""Replication studies."""

import contextlib
import itertools
import os
import runpy
import shutil
import socket
import subprocess
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu._study import ReplicationError, _runners
from support import assert_same_off_cpu, compilations

WORKER = Path(__file__).with_name("worker.py")
KEY = jax.random.key(7)
experiment = runpy.run_path(str(WORKER))["experiment"]


def plainly(function, num):
    results = [jax.jit(function)(jax.random.fold_in(KEY, i)) for i in range(num)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def assert_same(results, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), results, expected)


@pytest.fixture(scope="module")
def expected():
    return plainly(experiment, 23)


def uniform(key):
    return jax.random.uniform(key)


def files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("batch-*")}


@contextlib.contextmanager
def worker(*arguments):
    command = [sys.executable, WORKER, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("batch", [None, 1, 5, 100])
def test_batch_size_changes_nothing(batch, expected):
    assert_same(je.replicate(experiment, KEY, num=23, batch=batch), expected)
    assert_same(je.replicate(uniform, KEY, num=23, batch=batch), plainly(uniform, 23))


def test_compiles_once_and_sees_changed_globals(capsys):
    setting = {"scale": np.full(300, 2.0)}

    def scaled(key):
        return jax.jit(lambda total: total * setting["scale"])(experiment(key)["total"])

    with compilations() as names:
        first = je.replicate(scaled, KEY, num=200)
        je.replicate(scaled, KEY, num=50, progress=False)
    assert len([name for name in names if name != "jit(iota)"]) == 1  # That one asks whether a trace is on.
    shown = capsys.readouterr().err
    assert "200/200" in shown
    assert "50/50" not in shown
    setting["scale"] = np.where(np.arange(300) == 150, 4.0, 2.0)
    assert_same(je.replicate(scaled, KEY, num=200)[:, 150], 2 * np.asarray(first)[:, 150])


def test_working_memory_does_not_grow_with_the_study():
    traced = jax.make_jaxpr(lambda key: jnp.sort(jax.random.normal(key, (10**5,)))[7], return_shape=True)(KEY)
    runners = [_runners.Compiled(*traced, KEY, wanted=num) for num in (10, 10**6)]
    assert runners[0].program == runners[1].program
    assert runners[1].executable.memory_analysis().temp_size_in_bytes < 8 * 10**6


def test_four_devices(tmp_path, expected):
    with worker(tmp_path / "out", "devices") as process:
        assert process.wait(300) == 0
    with np.load(tmp_path / "out-None.npz") as results:
        assert_same(dict(results), expected)
    assert_same(je.replicate(experiment, KEY, num=23, out=tmp_path / "out"), expected)


@pytest.mark.slow
def test_two_processes_extend_a_study_and_wait_for_the_later(tmp_path, expected, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " --xla_cpu_collective_timeout_seconds=5")
    je.replicate(experiment, KEY, num=4, out=tmp_path / "out")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with worker(tmp_path / "out", port, 0) as first, worker(tmp_path / "out", port, 1) as second:
        assert (first.wait(300), second.wait(300)) == (0, 0)
    for rank in range(2):
        with np.load(tmp_path / f"out-{rank}.npz") as results:
            assert_same(dict(results), {**expected, "looped": expected["total"][:1]})
    assert len(files(tmp_path / "out")) == 1 + 2 + 2


def test_killed_and_resumed(tmp_path, expected):
    with worker(tmp_path, "stall") as process:
        assert process.stdout.readline() == "stalled\n"
    before = files(tmp_path)
    assert len(before) == 2
    assert_same(je.replicate(experiment, KEY, num=23, batch=6, out=tmp_path), expected)
    assert len(files(tmp_path)) == 4
    assert before.items() <= files(tmp_path).items()


def test_extending_runs_only_what_is_new(tmp_path):
    seen = []

    def watched(key):
        jax.debug.callback(seen.append, value := uniform(key))
        return value

    for num, runs in (4, 4), (9, 9), (9, 9), (3, 9):
        assert_same(je.replicate(watched, KEY, num=num, out=tmp_path), plainly(uniform, num))
        assert len(seen) == runs


def test_another_studys_folder_is_refused(tmp_path):
    je.replicate(uniform, KEY, num=4, out=tmp_path)
    before = files(tmp_path)
    for other, key, reason in [
        (uniform, jax.random.key(8), "its key differs"),
        (lambda key: 1.001 * uniform(key), KEY, "another result"),
        (lambda key: 2 * float(uniform(key)), KEY, "another result"),
        (lambda key: (uniform(key),), KEY, "shapes"),
    ]:
        with pytest.raises(je.InputError, match=f"holds another study: .*{reason}"):
            je.replicate(other, key, num=8, out=tmp_path)
    with jax.enable_x64(False), pytest.raises(je.InputError, match="its precision differs"):
        je.replicate(uniform, KEY, num=8, out=tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize("x64", [False, True])
def test_each_entry_is_judged_by_its_own_scale(tmp_path, x64):
    def material(ratio=0.3, loss=1.0, nudge=1.0):
        def run(key):
            u = float(uniform(key))
            return jnp.asarray(nudge * np.array([2e11 * (1 + u), ratio * u, loss * abs(u - first)]))

        return run

    with jax.enable_x64(x64):
        first = float(uniform(jax.random.fold_in(KEY, 0)))
        je.replicate(material(), KEY, num=12, out=tmp_path)
        for changed in (material(ratio=0.31), material(loss=2.0)):
            with pytest.raises(je.InputError, match="another result"):
                je.replicate(changed, KEY, num=14, out=tmp_path)
        assert (
            len(je.replicate(material(nudge=1 + (1e-12 if x64 else 1e-6)), KEY, num=14, out=tmp_path)) == 14
        )


def test_a_read_only_folder_is_refused_before_any_run_unless_the_study_is_finished(tmp_path, monkeypatch):
    def refuse(**_):  # Permissions would not stop the root user.
        raise PermissionError(13, "Permission denied")

    seen = []
    je.replicate(uniform, KEY, num=4, out=tmp_path)
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert len(je.replicate(uniform, KEY, num=4, out=tmp_path)) == 4
    with pytest.raises(je.InputError, match="read-only"):
        je.replicate(lambda key: seen.append(float(uniform(key))), KEY, num=5, out=tmp_path)
    assert not seen


def test_flags_are_not_trusted_after_one_agreement(tmp_path):
    first = float(plainly(uniform, 1)[0])
    je.replicate(lambda key: uniform(key) >= first, KEY, num=20, out=tmp_path)
    with pytest.raises(je.InputError, match="another result"):
        je.replicate(lambda key: uniform(key) <= first, KEY, num=20, out=tmp_path)


def test_a_damaged_batch_is_named(tmp_path):
    je.replicate(uniform, KEY, num=4, batch=2, out=tmp_path)
    path = min(tmp_path.iterdir())
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(je.InputError, match=f"{path.name} .* delete it"):
        je.replicate(uniform, KEY, num=4, out=tmp_path)
    path.unlink()
    assert_same(je.replicate(uniform, KEY, num=4, out=tmp_path), plainly(uniform, 4))


class Outcome(NamedTuple):
    value: float
    large: bool
    half: jax.Array


def test_an_untraceable_experiment_runs_in_a_loop_and_resumes(tmp_path):
    def looped(key):
        value = float(uniform(key))
        return Outcome(value, value > 0.5, jnp.ones(2, jnp.bfloat16))

    values = plainly(uniform, 6)
    for _ in range(2):
        results = je.replicate(looped, KEY, num=6, out=tmp_path)
        assert_same(results.value, values)
        assert (results.large.tolist(), results.half.dtype) == ((values > 0.5).tolist(), jnp.bfloat16)


@pytest.mark.parametrize("compiled", [False, True])
def test_failures_lose_nothing_and_a_mended_experiment_resumes(tmp_path, compiled):
    def fragile(value):
        if float(value) > 0.7:
            raise ArithmeticError("diverged")
        return value

    def failing(key):
        value = uniform(key)
        return jax.pure_callback(fragile, value, value) if compiled else fragile(value)

    values = plainly(uniform, 12)
    bad = np.flatnonzero(values > 0.7).tolist()
    with pytest.raises(ReplicationError, match=f"(?s)raised: {str(bad)[1:-1]}.*diverged") as caught:
        je.replicate(failing, KEY, num=12, batch=4, out=tmp_path)
    assert list(caught.value.failed) == bad
    assert_same(caught.value.results, values[caught.value.finished])
    assert len(caught.value.finished) == 12 - len(bad)
    assert_same(je.replicate(uniform, KEY, num=12, out=tmp_path), values)


def test_an_interrupt_keeps_the_unfinished_batch(tmp_path):
    seen = []

    def interrupted(key):
        seen.append(float(uniform(key)))
        if len(seen) == 4:
            raise KeyboardInterrupt
        return seen[-1]

    with pytest.raises(KeyboardInterrupt):
        je.replicate(interrupted, KEY, num=9, batch=100, out=tmp_path)
    assert list(files(tmp_path)) == ["batch-000000000-000000002.npz"]


def test_nan_is_kept_and_named():
    values = plainly(uniform, 12)
    listed = ", ".join(map(str, np.flatnonzero(values < 0.4)))
    with pytest.warns(RuntimeWarning, match=f"of 12 replications returned NaN: {listed}$"):
        results = je.replicate(lambda key: jnp.sqrt(uniform(key) - 0.4), KEY, num=12)
    np.testing.assert_array_equal(np.isnan(results), values < 0.4)


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (lambda key: 1 / 0, "^20 of 1000 .* None finished.* ZeroDivisionError"),
        (lambda key: {"name": "text"}, r"result\['name'\] has type"),
    ],
)
def test_an_experiment_that_never_works_is_given_up(broken, message):
    with pytest.raises(ReplicationError, match=message):
        je.replicate(broken, KEY, num=1000)


def test_results_of_changing_shape_are_failures():
    with pytest.raises(ReplicationError, match="returned shapes"):
        je.replicate(lambda key: np.zeros(int(3 * uniform(key))), KEY, num=12)


def test_a_study_is_differentiable():
    def mean(scale):
        return je.replicate(lambda key: scale**2 * uniform(key), KEY, num=6).mean()

    for function in jax.grad(mean), jax.jit(jax.grad(mean)):
        assert_same(function(3.0), 6 * plainly(uniform, 6).mean())


def test_bad_input(tmp_path):
    (tmp_path / "file").touch()
    for change, message in [
        ({"experiment": 3}, "experiment must be a function"),
        ({"experiment": lambda key: None}, "returned no arrays"),
        ({"experiment": lambda key: key}, "must return numbers"),
        ({"key": 0}, "key must be"),
        ({"num": 0}, "num must be"),
        ({"num": 10**9}, "over the limit"),
        ({"batch": 1.5}, "batch must be"),
        ({"out": 3}, "out must be"),
        ({"out": tmp_path / "file"}, "out must be a folder"),
    ]:
        with pytest.raises(je.InputError, match=message):
            je.replicate(**{"experiment": uniform, "key": KEY, "num": 2, **change})


@pytest.mark.parametrize(("limit", "drops"), [(10, False), (6, True)])
def test_a_loop_drops_compiled_code_before_the_mappings_run_out(limit, drops, tmp_path, monkeypatch):
    dropped = []
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    monkeypatch.setattr(_runners, "time", types.SimpleNamespace(monotonic=itertools.count(step=2).__next__))
    monkeypatch.setattr("jaxemu_kernels.staging.Path", lambda name: tmp_path / name.rpartition("/")[2])
    for name, text in {"max_map_count": f"{limit}\n", "maps": "region\n" * 5}.items():
        (tmp_path / name).write_text(text)
    assert_same(je.replicate(lambda key: float(uniform(key)), KEY, num=3), plainly(uniform, 3))
    assert len(dropped) >= 3 if drops else not dropped


@pytest.mark.parametrize(
    "saved",
    sorted(Path(__file__).parents[1].glob("saved/version-*/study")),
    ids=lambda path: path.parent.name,
)
def test_a_study_of_every_format_opens_and_extends(saved, tmp_path):
    kept = runpy.run_path(str(saved.parents[1] / "make.py"))["replication"]
    folder, expected = shutil.copytree(saved, tmp_path / "study"), plainly(kept, 7)
    before = files(folder)
    with pytest.raises(je.InputError, match="read_study"):
        je.replicate(uniform, KEY, num=5, out=folder)
    numbers, arrays = je.io.read_study(folder)
    assert (numbers.tolist(), list(arrays)) == ([0, 1, 2, 3, 4], ["['draw']", "['pair'][0]", "['pair'][1]"])
    assert_same(arrays["['draw']"], expected["draw"][:5])
    assert_same(je.replicate(kept, KEY, num=7, out=folder), expected)
    assert before.items() < files(folder).items()
    with pytest.raises(je.InputError, match="not a folder with finished"):
        je.io.read_study(tmp_path)


def relaxation(key):
    """It holds two arrays of 8 kB at a time, and makes hundreds."""
    state = jax.random.normal(key, (1000,))
    for _ in range(40):
        state = jnp.sin(state) + jnp.cos(state) / 2
    return jnp.sort(state)[7]


def test_a_gpu_runs_as_many_at_once_as_the_compiled_program_has_room_for(monkeypatch, off_cpu):
    memory = 2**22
    monkeypatch.setattr(_runners, "_DEVICE_BYTES", memory)
    runner = _runners.Compiled(*jax.make_jaxpr(relaxation, return_shape=True)(KEY), KEY, wanted=10**4)
    guess, used = runner.least, _runners._working_bytes(runner.executable)
    assert memory / 4 < used <= memory / 2
    assert runner.least >= 16 * guess
    assert_same(runner(np.arange(70)).leaves[""], plainly(relaxation, 70))


def test_lanes_are_given_up_where_a_batch_takes_more_than_its_parts(monkeypatch, off_cpu):
    tried = []

    def working_bytes(compiled):
        tried.append(compiled.args_info[0][1].shape[1])
        return 1000 * tried[-1] ** 2

    monkeypatch.setattr(_runners, "_DEVICE_BYTES", 20_000)
    monkeypatch.setattr(_runners, "_working_bytes", working_bytes)
    traced = jax.make_jaxpr(lambda key: uniform(key) + jnp.zeros(999), return_shape=True)(KEY)
    runner = _runners.Compiled(*traced, KEY, wanted=99)
    assert working_bytes(runner.executable) <= 10_000
    assert max(tried) > runner.least


def test_a_study_is_the_same_off_the_cpu():
    assert_same_off_cpu(
        lambda: je.replicate(experiment, KEY, num=23), reaches=["_study._runners.Compiled.__init__"]
    )
