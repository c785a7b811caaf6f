"""From laws to a design, a model and the next runs. The fits have two inputs and about 32 runs, to share their code."""

import inspect
import io
import re
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._cli import _progress
from jaxemu._model.view import View
from jaxemu._staging import progress

TESTS = Path(__file__).parents[1]
LABELS = ["#2 sand", "=clay", "none", "a;b, c", "-1"]
LAWS = f"""
["% soil"]
categories = {LABELS}
[bolts]
law = "integer"
lower = 2
upper = 6
[load]
law = "normal"
mean = 10
sd = 2
[wind]
law = "uniform"
lower = 0
upper = 1
[correlation]
load.wind = 0.7
"""
SQUARE = '[a]\nlaw = "uniform"\nlower = 1\nupper = 3\n[b]\nlaw = "integer"\nlower = 0\nupper = 9\n'
X = pd.DataFrame(stats.qmc.LatinHypercube(2, rng=0).random(32), columns=["a", "b"])
NOISE = np.random.default_rng(0).normal(size=32)


def table(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False)


def test_a_design_has_its_laws_and_keeps_text_as_text(command, refused):
    Path("laws.toml").write_text(LAWS)
    status, out, err = command("design laws.toml --num 200 --seed 3")
    assert (status, err) == (0, "")
    design = table(out)
    assert design["% soil"].value_counts().to_dict() == {label.replace("=", "'="): 40 for label in LABELS}
    assert design.bolts.dtype.kind == "i"
    assert design.bolts.value_counts().to_dict() == dict.fromkeys(range(2, 7), 40)
    assert sorted((200 * stats.norm(10, 2).cdf(design.load)).astype(int)) == list(range(200))
    assert np.corrcoef(design.load, stats.norm.ppf(design.wind))[0, 1] == pytest.approx(0.7, abs=0.1)

    for seed in (4, 3):  # A design may replace another.
        assert command(f"design laws.toml --num 200 --seed {seed} --out d.csv") == (0, "", "")
        assert (Path("d.csv").read_text() == out) == (seed == 3)
    pd.testing.assert_frame_equal(je.io.read_table("d.csv"), design, check_dtype=False)
    design.assign(y=1.0).to_csv("runs.csv", index=False)
    assert "which would be lost" in refused("design laws.toml --num 9 --seed 0 --out runs.csv")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design laws.toml --num 0 --seed 0", "--num must be"),
        ("design laws.toml --num 5 --seed -1", "--seed must be"),
        ("design laws.toml --num 99999999999 --seed 0", "over the limit"),
        ("design laws.toml --num 5 --seed 0 --out laws.toml", "would be overwritten"),
        ("design laws.toml --num 5 --seed 0 --out m", "is no list of runs"),
        ("design laws.toml --num 5 --seed 0 --out d.xlsx", "written as CSV"),
        ("design m --num 5 --seed 0", "not text"),
        ("suggest field --num 5 --seed 0", "cannot tell where it is uncertain"),
        ("suggest m --num 5 --seed 0 --laws laws.toml", "2 column(s)"),
        ("suggest m --num 5 --seed 0 --below -1e-3", "several outputs (y1, y2); name the one"),
        ("suggest m --num 5 --seed 0 --above 1 --output y3", "no column 'y3'"),
        ("suggest m --num 5 --seed 0 --above 1 --below 2", "not allowed with"),
        ("suggest m --num 5 --seed 0 --above nan", "finite number"),
    ],
)
def test_bad_input_is_refused(refused, line, cause):
    Path("laws.toml").write_text(LAWS)
    shutil.copy(TESTS / "saved" / "version-2" / "fit.jaxemu", "m")
    shutil.copy(TESTS / "saved" / "version-1" / "kl-gamma.jaxemu", "field")
    assert cause in refused(line)


def test_a_long_first_step_is_shown_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.05)
    with _progress.shown():
        progress.step("choosing")
        for timer in threading.enumerate():
            if isinstance(timer, threading.Timer):
                timer.join(60)
    assert re.fullmatch(r"\[00:\d\d\] choosing\n", capsys.readouterr().err)


def ripples(x):
    first, second = (np.polynomial.Legendre.basis(7)(2 * x[name] - 1) for name in x)
    return first + 0.5 * second


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "flag", "entries"),
    [
        (np.sin(6 * X.a * X.b + X.a), "", {"simulator": "deterministic"}),
        (np.exp(3 * X.a + np.sin(3 * X.b) + 0.1 * NOISE), "", {"simulator": "noisy", "transform": "log"}),
        (ripples(X), "", {"trend": "polynomial"}),
        (np.exp(3 * X.a + np.sin(3 * X.b) + 0.1 * NOISE), "--log", {"transform": "log"}),
    ],
    ids=["deterministic", "noisy", "polynomial", "log"],
)
def test_a_saved_model_offers_all_that_a_gaussian_process_does(command, y, flag, entries):
    """The first release's command saved a `GaussianProcess`, and programs that load such a file must go on working."""
    X.assign(y=y).to_csv("t.csv", index=False)
    assert command(f"fit t.csv --output y {flag} --save m")[0] == 0
    model, lines = je.load("m"), (TESTS / "surface.txt").read_text("utf-8")
    assert {name: getattr(model.report, name) for name in entries} == entries
    promised = re.findall(r"^GaussianProcess\.(report\.)?(\w+)(?:\((.*)\))?$", lines, re.MULTILINE)
    promised.remove(("report.", "neighbours", ""))  # A dense process has no such entry.
    assert len(promised) >= 32
    for in_report, name, arguments in promised:
        member = getattr(model.report if in_report else model, name)
        if arguments:
            own = inspect.signature(member).parameters
            assert [n for n in own if n in re.findall(r"\w+", arguments)] == re.findall(
                r"(\w+)(?:=\w+)?,?", arguments
            )

    scale = np.log if flag else np.asarray
    left = model.leave_one_out()
    order = np.argsort(np.asarray(left.x)[:, 0])
    np.testing.assert_allclose(
        np.c_[left.x, left.y][order], X.assign(y=scale(y)).sort_values("a"), atol=1e-12
    )
    scores = np.abs(left.y - left.mean) / np.sqrt(left.variance)
    assert np.median(np.abs(left.y - left.mean)) < 0.1 * np.std(scale(y))
    assert (scores < 1.645).mean() > 0.7

    new = X + 0.01
    joint = np.asarray(model.epistemic_covariance(new))
    np.testing.assert_allclose(np.diagonal(joint), model.epistemic_variance(new), rtol=1e-3, atol=1e-10)
    assert np.linalg.eigvalsh(joint)[0] > -1e-6 * joint.max()
    np.testing.assert_allclose(model.prior_covariance.lengthscale, model.report.lengthscale)
    if "trend" in entries:
        with pytest.warns(je.AccuracyWarning, match="noise was not used"):
            assert model.update(new[:1], ripples(new[:1]), noise=1e-4).report.runs == 33
        return
    far = pd.DataFrame({"a": [1.2], "b": [1.2]})
    value = np.asarray(model.quantile(new.assign(a=1.2, b=1.2), 0.9))[:1]
    sure, unsure = (model.update(far, value, noise=noise) for noise in (1e-12, 1e12))
    assert sure.report.runs == 33
    assert sure.quantile(new.assign(a=1.2, b=1.2), 0.5)[0] == pytest.approx(value[0], rel=1e-4)
    np.testing.assert_allclose(unsure.mean(new), model.mean(new), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_process_of_a_fit_is_reported_in_the_callers_units():
    x, y = X * [1e-3, 50] + [1, 0], 1e4 * (np.sin(4 * X.a) + np.sin(5 * X.b) + 0.1 * NOISE)
    ours, theirs = je.fit(x, y), je.fit_hetgp(x, y)
    for name in ("lengthscale", "log_likelihood", "loo_rmse", "epistemic_inflation"):
        np.testing.assert_allclose(getattr(ours.report, name), getattr(theirs.report, name), rtol=0.02)
    np.testing.assert_allclose(ours.prior_covariance.matrix(x), theirs.prior_covariance.matrix(x), rtol=0.05)
    np.testing.assert_allclose(
        ours.epistemic_covariance(x), theirs.epistemic_covariance(x), rtol=0.05, atol=1e3
    )


@pytest.mark.slow
def test_the_model_of_a_fit_is_updated_under_jit():
    model, new = je.fit(X, np.exp(3 * X.a + np.sin(3 * X.b) + 0.1 * NOISE)), np.array([[0.5, 0.5]])
    at = jax.jit(lambda model, y: model.update(new, y, noise=0.0).epistemic_variance(new))
    assert at(model, np.array([12.0])) < 1e-3 * model.variance(new)


def simulator(runs):
    return runs.assign(y=np.where(runs.a > 2.8, np.nan, np.sin(2 * runs.a) + runs.b / 9))


@pytest.mark.slow
def test_suggested_runs_are_appended_and_fitted_again(command, monkeypatch):
    Path("laws.toml").write_text(SQUARE)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    simulator(table(command("design laws.toml --num 30 --seed 0")[1]))[["y", "b", "a"]].to_csv(
        "runs.csv", index=False
    )
    status, _, err = command("fit runs.csv --output y --laws laws.toml --save m")
    assert (status, "[00:00] fitting\n" in err) == (0, True)
    first = je.load("m")
    assert (first.report.missing, View(first).inputs.kinds) == (3, ("continuous", "discrete"))

    runs = table(command("suggest m --num 5 --seed 1")[1])
    np.testing.assert_allclose(runs, first.suggest(jax.random.key(1), num=5))
    assert (list(runs), runs.b.dtype.kind) == (["a", "b"], "i")
    simulator(runs)[["y", "b", "a"]].to_csv("runs.csv", index=False, mode="a")
    assert command("fit runs.csv --output y --laws laws.toml --save m")[0] == 0
    second = je.load("m")
    assert second.report.runs + second.report.missing == 35
    assert second.report.missing <= 4  # The model knows least where the runs crashed, and must not go there.


@pytest.mark.slow
def test_several_outputs_and_categories_are_predicted_and_drawn_by_label(command, refused):
    soil = np.resize(["=clay", "sand"], 32)
    runs = pd.DataFrame(
        {"soil": soil, "a": X.a, "u": np.sin(3 * X.a) - (soil == "sand"), "v": np.cos(4 * X.a)}
    )
    runs.to_csv("t.csv", index=False)
    assert command("fit t.csv --output u,v --method gp --save m")[0] == 0
    first, second = je.load("m").prior_covariance
    np.testing.assert_allclose(
        [first.lengthscale, second.lengthscale], je.load("m").report.lengthscale[:, 1:]
    )
    result = table(command("predict m t.csv")[1])
    assert list(result.soil[:2]) == ["'=clay", "sand"]
    np.testing.assert_allclose(result[["u_q50", "v_mean"]], runs[["u", "v"]], atol=0.01)
    result.to_csv("again.csv", index=False)
    draws = table(command("sample m again.csv --num 2 --seed 0")[1])
    assert list(draws) == ["soil", "a", "u_draw1", "u_draw2", "v_draw1", "v_draw2"]
    np.testing.assert_allclose(draws[["u_draw2", "v_draw1"]], runs[["u", "v"]], atol=0.01)
    runs.assign(soil="rock").to_csv("t.csv", index=False)
    assert "line 2: column 'soil' has 'rock'" in refused("predict m t.csv")


@pytest.mark.slow
def test_a_curve_is_fitted_over_the_times_in_its_columns_names(command):
    times = np.array([0, 0.5, 1, 2, 4, 8])
    curves = pd.DataFrame(
        np.outer(1 + X.a, times) + np.array(X.b)[:, None], columns=[f"h{t:g}" for t in times]
    )
    pd.concat([X, curves.mask(np.eye(32, 6, dtype=bool))], axis=1).to_csv("t.csv", index=False)
    assert command("fit t.csv --output h0:h8 --save m")[0] == 0
    np.testing.assert_allclose(je.load("m").output_domain.points[:, 0], times)
    result, draws = (
        table(command(line)[1]) for line in ("predict m t.csv", "sample m t.csv --num 2 --seed 0")
    )
    np.testing.assert_allclose(result.filter(like="_q50")[6:], curves[6:], atol=0.1)
    np.testing.assert_allclose(draws.filter(like="_draw2")[6:], curves[6:], atol=0.5)
