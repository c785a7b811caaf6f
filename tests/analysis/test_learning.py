import json

import jax
import numpy as np
import pytest
from scipy import spatial, stats

import jaxemu as je

KEY, NORMALS = jax.random.key(0), je.Inputs({"a": stats.norm(), "b": stats.norm()})


def wave(x):
    return np.sin(x[:, 0]) + x[:, 1] ** 2 / 4


class Killed(BaseException):
    pass


class Counted:
    """A simulator that lists its calls, and is killed at the call numbered `kill`."""

    def __init__(self, function=wave, kill=None):
        self.function, self.kill, self.calls = function, kill, []

    def __call__(self, x):
        if len(self.calls) == self.kill:
            raise Killed
        self.calls.append(x)
        return self.function(x)


def test_without_a_threshold_the_model_improves_overall():
    simulator = Counted()
    study = je.active_learning(simulator, NORMALS, key=KEY, budget=28, batch=4)
    x = np.random.default_rng(0).normal(size=(200, 2))
    assert np.sqrt(np.mean((study.model.mean(x) - wave(x)) ** 2)) < 0.03 * wave(x).std()
    assert study.probability is None
    assert max(map(len, simulator.calls)) == 4
    np.testing.assert_array_equal(np.concatenate(simulator.calls), study.x)
    assert study.x.shape == (28, 2)
    assert spatial.distance.pdist(study.x[13:]).min() > 0.2
    assert "deterministic" in repr(study)


@pytest.mark.parametrize("kill", [2, 7])
def test_a_killed_study_resumes_without_repeating_a_run(kill, tmp_path):
    options = {"key": KEY, "budget": 22, "batch": 3, "noisy": False}
    first, second = Counted(kill=kill), Counted()
    with pytest.raises(Killed):
        je.active_learning(first, NORMALS, out=tmp_path, **options)
    assert len(json.loads((tmp_path / "runs.json").read_text())["runs"]) == sum(map(len, first.calls))
    study = je.active_learning(second, NORMALS, out=tmp_path, **options)
    np.testing.assert_array_equal(np.concatenate(first.calls + second.calls), study.x)
    np.testing.assert_array_equal(study.x, je.active_learning(wave, NORMALS, **options).x)
    assert len(je.active_learning(Counted(kill=0), NORMALS, out=tmp_path, **options).y) == 22
    with pytest.raises(je.InputError, match="differs in its inputs"):
        je.active_learning(wave, {"a": stats.norm(), "b": stats.norm(0, 1.1)}, out=tmp_path, **options)


def test_crashes_are_recorded_and_avoided():
    def fragile(x):
        if (x[:, 0] > 0.5).any():
            raise RuntimeError("diverged")
        return np.where(x[:, 1] > 1.2, np.nan, wave(x))

    study = je.active_learning(fragile, NORMALS, key=KEY, budget=32, batch=2)
    crashed = (study.x[:, 0] > 0.5) | (study.x[:, 1] > 1.2)
    np.testing.assert_array_equal(np.isnan(study.y), crashed)
    assert set(study.errors) == set(np.flatnonzero(crashed))
    assert "RuntimeError: diverged" in study.errors.values()
    assert crashed[13:].mean() < 0.3
    assert len(je.plot.learning(study).axes[0].lines) == 1


def test_a_broken_simulator_stops_the_study_and_leaves_no_trace(tmp_path):
    with pytest.raises(je.InputError, match="ZeroDivisionError"):
        je.active_learning(lambda x: 1 / 0, NORMALS, key=KEY, budget=100, out=tmp_path)
    assert not je.active_learning(wave, NORMALS, key=KEY, budget=14, out=tmp_path).errors


@pytest.mark.slow
def test_runs_gather_on_both_boundaries_and_stop_when_the_interval_is_tight():
    def margin(x):
        return 18 - (x[:, 0] + 0.5 * x[:, 1]) ** 2 / 1.25

    study = je.active_learning(margin, NORMALS, key=KEY, budget=32, threshold=0.0, below=True, tol=0.04)
    np.testing.assert_allclose(study.probability.value, 2 * stats.norm.sf(18**0.5), rtol=0.04)
    assert len(study.y) < 32
    assert study.report.stopped == "the interval was tight"
    assert np.median(np.abs(study.y[13:])) < 1
    assert len(je.plot.learning(study).axes) == 3

    runs = study.model.suggest(KEY, num=4, threshold=9.0, inputs=NORMALS)
    np.testing.assert_allclose(margin(runs), 9, atol=0.3)
    assert spatial.distance.pdist(runs).min() > 0.05


@pytest.mark.slow
def test_suggestions_are_valid_integers_and_levels():
    inputs = je.Inputs({"depth": (1.0, 2.0), "piles": stats.randint(2, 9), "soil": ["clay", "sand", "silt"]})
    x = np.asarray(je.designs.latin_hypercube(KEY, inputs, num=20))
    model = je.fit_gp(inputs.frame(x), np.sin(3 * x[:, 0]) + np.log(x[:, 1]) + (x[:, 2] == 1))
    for laws in (None, inputs):
        runs = model.suggest(KEY, num=10, inputs=laws)
        assert set(runs[:, 1]) <= set(range(2, 9))
        assert set(runs[:, 2]) <= {0, 1, 2}
        assert 1 <= runs[:, 0].min() < runs[:, 0].max() <= 2
        assert len(np.unique(np.concatenate([x, runs]), axis=0)) == 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"simulator": "solver.exe"}, "simulator must be a function"),
        ({"simulator": lambda x: x}, "one number for each"),
        ({"simulator": lambda x: None}, "returned None"),
        ({"budget": 3}, "budget"),
        ({"budget": 10**6}, "over the limit"),
        ({"threshold": [1, 2]}, "one number"),
        ({"below": True}, "give threshold"),
        ({"batch": 0}, "batch"),
        ({"out": __file__}, "out must be a folder"),
        ({"fit": lambda x, y: None}, "fit must return"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.active_learning(**({"simulator": wave, "inputs": NORMALS, "key": KEY, "budget": 20} | arguments))
