import dataclasses
import io
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu._cli import main

SAVED = Path(__file__).parents[1] / "saved" / "version-1"
X = np.linspace(-1, 1, 20)
RNG = np.random.default_rng(0)
Y = 1 + X**2 + RNG.normal(size=(32, 1)) + 0.5 * RNG.normal(size=(32, 1)) * X + 0.1 * RNG.normal(size=(32, 20))
LONG = pd.DataFrame(
    {"id": np.repeat([f"r{i}" for i in range(32)], 20), "=t": np.tile(X, 32), "y": Y.ravel(), "by": "me"}
)


@pytest.fixture(autouse=True)
def tables(command):
    LONG.to_csv("long.csv", index=False)
    pd.DataFrame({"note": "a", "=T ": [-0.5, 0.25]}).to_csv("new.csv", index=False)


@pytest.fixture(scope="module")
def field():
    return je.fit_spectral(pd.DataFrame({"=t": X}), Y)


def test_fit_predict_and_sample_equal_the_library(command, field):
    status, out, err = command("fit long.csv --output Y --trajectory id --save m")
    assert (status, out) == (0, "")
    assert "Columns not used: by" in err
    status, out, err = command("predict m new.csv")
    assert out.startswith("'=t,mean,sd,q05,q50,q95\n")
    x = [-0.5, 0.25]
    expected = [x, field.mean(x), np.sqrt(field.variance(x)), *field.quantile(x, [0.05, 0.5, 0.95])]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).T, expected)
    draws = field.sample(jax.random.key(7), x, num=3)
    assert command("sample m new.csv --num 3 --seed 7 --out draws.csv")[0] == 0
    np.testing.assert_allclose(je.io.read_table("draws.csv").set_index("=t").T, draws)
    assert command("sample m new.csv --num 3 --seed 7 --out draws.npy")[0] == 0
    np.testing.assert_allclose(np.load("draws.npy"), draws)


@pytest.mark.parametrize(
    ("table", "flags", "x"),
    [
        (pd.DataFrame(Y, columns=X), "--wide rows", X),
        (
            pd.DataFrame(Y, columns=list("abcdefghijklmnopqrst")).assign(year=range(32)),
            "--wide rows --trajectory year",
            np.arange(1, 21),
        ),
        (pd.DataFrame(np.c_[X, Y.T]).add_prefix("c"), "--wide columns", X),
    ],
)
def test_wide_tables_give_the_same_trajectories(command, field, table, flags, x):
    table.to_csv("wide.csv", index=False)
    assert command(f"fit wide.csv {flags} --save m")[0] == 0
    np.testing.assert_allclose(je.load("m").trajectories(x), field.trajectories(X), atol=1e-8)


def test_independent_runs_are_fitted_under_the_log(command):
    y = np.exp(Y[0])
    y[3] = np.nan
    pd.DataFrame({"=t": X, "y": y}).to_csv("runs.csv", index=False)
    status, _, err = command("fit runs.csv --output y --log --save m")
    assert (status, je.load("m").report.missing) == (0, 1)
    assert "missing" in err
    np.testing.assert_allclose(je.load("m")._columns.extent, [[-1], [1]])  # What `predict` warns by.
    median = pd.read_csv(io.StringIO(command("predict m new.csv")[1])).q50
    np.testing.assert_allclose(np.log(median), np.polyval(np.polyfit(X, Y[0], 2), [-0.5, 0.25]), atol=0.15)


@pytest.mark.filterwarnings("default::UserWarning")
def test_prediction_far_outside_the_data_warns(command, field, tmp_path):
    je.save("m", field)
    (tmp_path / "far.csv").write_text("=t\n0\n9\n")
    status, out, err = command("predict m far.csv")
    assert (status, len(out.splitlines())) == (0, 3)
    assert "far outside" in err
    assert "line 3" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit long.csv --output z --trajectory id --save m", "no column 'z'"),
        ("fit long.csv --output y --trajectory by --save m", "one trajectory"),
        ("fit long.csv --output y --trajectory id --inputs by --save m", "line 2: column 'by' has 'me'"),
        ("fit long.csv --output y --trajectory id --log --save m", "--log does not go"),
        ("fit long.csv --output y --log --save m", "--log needs positive"),
        ("fit gap.csv --output y --save m", "line 4: column 'x' has no value"),
        ("fit word.csv --output y --save m", "line 3: column 'x' has 'two'"),
        ("fit word.csv --output y --missing two --save m", "line 3: column 'x' has no value"),
        ("fit total.csv --output y --save m", "summary row"),
        ("fit long.csv --output выход --save m", "give --encoding"),
        ("fit long.csv --fields --window 0,4 --save m", "sizes such as 45,45"),
        ("fit absent.csv --output y --save m", "cannot read absent.csv"),
        ("fit long.csv --output y --save long.csv", "would be overwritten"),
        ("fit long.csv --output y --save no/m", "folder does not exist"),
        ("fit long.csv --save m", "--output --wide --fields"),
        ("predict m gap.csv", "no column '=t'"),
        ("predict long.csv new.csv", "not a jaxemu model"),
        ("sample m --num 2 --seed 0", "give a TABLE"),
        ("sample m new.csv --num 0 --seed 0", "--num must be"),
        ("sample m new.csv --num 9999999999 --seed 0", "over the limit"),
    ],
)
def test_bad_input_ends_with_one_line_and_overwrites_nothing(refused, field, tmp_path, line, cause):
    je.save("m", field)
    (tmp_path / "gap.csv").write_text("x,y\n1,2\n\n,3\n4,5\n")
    (tmp_path / "word.csv").write_text("x,y\n1,2\ntwo,3\n4,5\n")
    (tmp_path / "total.csv").write_text("run,x,y\na,1,2\nb,2,3\nTotal,3,5\n")
    assert cause in refused(line)


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("name", ["kl-conditioned", "kl-gamma", "kpca-linear"])
def test_a_field_is_drawn_at_its_own_points_and_warns_outside_them(command, tmp_path, name):
    model = je.load(shutil.copy(SAVED / f"{name}.jaxemu", "m"))
    table = pd.read_csv(io.StringIO(command("sample m --num 2 --seed 7")[1])).to_numpy()
    np.testing.assert_allclose(
        table[:, 2:].T, model.sample(jax.random.key(7), table[:, :2], num=2), atol=1e-9
    )
    (tmp_path / "far.csv").write_text("0,1\n0,90\n")
    assert "1 row(s) lie far outside" in command("sample m far.csv --num 2 --seed 7")[2]


def test_a_field_on_patches_takes_their_parameters(command, tmp_path):
    lines = [je.domains.Nurbs([[0, 0, 1, 1]], [[i, 0, 0], [i + 1, 1, 0]]) for i in range(2)]
    je.save("m", je.kl(je.covariance.Gaussian(1.0), lines, mean=lambda p: p[0], modes=2))
    (tmp_path / "u.csv").write_text("Patch,u1\n1,0.25\n0,0.5\n")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(command("predict m u.csv")[1]))["mean"], [1.25, 0.5])


def test_each_realisation_of_an_emulated_field_has_its_columns(command, tmp_path):
    box = je.domains.Box(-1, 1)
    je.save("m", je.emulate_field(lambda p: np.outer([1, 2, 3], p), box, key=jax.random.key(0), num=12))
    for line, column in [("predict m new.csv", "y3_q50"), ("sample m new.csv --num 2 --seed 0", "y3_draw2")]:
        np.testing.assert_allclose(
            pd.read_csv(io.StringIO(command(line)[1]))[column], [-1.5, 0.75], atol=0.01
        )


@pytest.mark.parametrize(("encoding", "flag"), [("cp1251", ""), ("koi8-r", "--encoding koi8-r")])
def test_a_table_from_another_locale_in_awkward_units(command, field, monkeypatch, encoding, flag):
    table = pd.DataFrame({"опыт": LONG.id, "время": LONG["=t"] + 1e7, "выход": 1e-9 * LONG.y, "высота": 2e11})
    table[::-1].to_csv("t.csv", sep=";", decimal=",", index=False, encoding=encoding)
    status, _, err = command(f"fit t.csv --output ВЫХОД --trajectory опыт --save m {flag}")
    assert (status, je.load("m").report.ignored) == (0, ("высота",)), err
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(out := io.BytesIO(), "ascii"))
    assert main(f"predict m t.csv {flag}".split()) == 0
    result = pd.read_csv(io.BytesIO(out.getvalue()))[:20]
    np.testing.assert_allclose(1e9 * result["mean"], field.mean(result["время"] - 1e7), rtol=1e-6)


@pytest.mark.parametrize("name", ["mean", "draw1", "% x", "# of cycles"])
def test_the_command_reads_back_what_it_writes(command, field, tmp_path, name):
    je.save("m", dataclasses.replace(field, _columns=dataclasses.replace(field._columns, names=(name,))))
    (tmp_path / "x.csv").write_text(f"{name}\n0.5\n-0.5\n")
    for line in ("predict m {}", "sample m {} --num 3 --seed 0"):
        (tmp_path / "out.csv").write_text(out := command(line.format("x.csv"))[1])
        names = je.io.read_table("out.csv").columns
        assert (names[0], names.is_unique) == (name, True)
        assert command(line.format("out.csv")) == (0, out, "")


@pytest.mark.parametrize("layout", ["--inputs =t", "--trajectory id"])
def test_a_constant_output_with_gaps(command, layout):
    LONG.assign(y=np.where(np.arange(640) % 100, 0.3, np.nan)).to_csv("t.csv", index=False, na_rep="NA")
    assert command(f"fit t.csv --output y {layout} --save m")[0] == 0
    assert je.load("m").report.missing == 7
    result = pd.read_csv(io.StringIO(command("predict m new.csv")[1]))
    np.testing.assert_allclose(result.iloc[:, 1:], [[0.3, 0, 0.3, 0.3, 0.3]] * 2, atol=1e-12)


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_column_of_run_numbers_is_questioned(command):
    pd.DataFrame(np.c_[1990:2022, Y[:, 1:]]).add_prefix("c").to_csv("wide.csv", index=False)
    assert "'c0' only counts the rows" in command("fit wide.csv --wide rows --save m")[2]


@pytest.mark.parametrize(
    "step", ["jaxemu._methods.spectral._expansion.fit_coefficients", "numpy.lib.format.write_array"]
)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_or_kill_stops_at_once_and_leaves_the_earlier_model(
    command, tmp_path, monkeypatch, step, number
):
    def leave(status):
        sys.exit((status, sorted(os.listdir()), (tmp_path / "m").read_text()))

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr(step, lambda *_, **__: signal.raise_signal(number))
    monkeypatch.setattr(os, "_exit", leave)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
    try:
        with pytest.raises(SystemExit) as stop:
            command("fit long.csv --output y --trajectory id --save m")
    finally:
        signal.signal(signal.SIGINT, before)
    assert stop.value.code == (128 + number, ["long.csv", "m", "new.csv"], "earlier")


def test_an_interrupted_save_leaves_the_earlier_model(command, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    assert command("fit long.csv --output y --trajectory id --save m")[0] == 130
    assert (tmp_path / "m").read_text() == "earlier"
    assert sorted(os.listdir()) == ["long.csv", "m", "new.csv"]


def test_the_command_caches_compiled_code_and_does_without(command, field, tmp_path):
    je.save("m", field)

    def predict(cache):
        environment = {**os.environ, "XDG_CACHE_HOME": str(cache)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        arguments = [sys.executable, "-X", "importtime", "-m", "jaxemu", "predict", "m", "new.csv"]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True, check=True)
        assert all(line.startswith("import time:") for line in done.stderr.splitlines())
        assert not re.search(r"\| +(pandas|scipy\.stats|tensorflow_probability|optax|chardet)\b", done.stderr)
        return done.stdout

    assert predict(tmp_path / "cache") == predict(tmp_path / "long.csv") == command("predict m new.csv")[1]
    assert list((tmp_path / "cache" / "jaxemu").iterdir())


def test_the_draws_behind_a_kernel_pca_prediction_are_kept(command, tmp_path, monkeypatch):
    (tmp_path / "cells.csv").write_text("0,1\n2,3\n")
    model = je.load(shutil.copy(SAVED / "kpca-fixed-point.jaxemu", "m"))
    monkeypatch.setattr("jaxemu._cli._cache.cache_folder", lambda: tmp_path)
    (tmp_path / "draws-earlier.npy").touch()

    def mean():
        return pd.read_csv(io.StringIO(command("predict m cells.csv")[1]))["mean"]

    np.testing.assert_allclose(first := mean(), model.mean([[0, 1], [2, 3]]))
    (kept,) = tmp_path.glob("draws-*")
    written = kept.stat().st_mtime_ns
    np.testing.assert_allclose(mean(), first)
    assert kept.stat().st_mtime_ns == written
    np.save(kept, np.load(kept) + 1)
    np.testing.assert_allclose(mean(), first)
    kept.write_bytes(kept.read_bytes()[:999])
    np.testing.assert_allclose(mean(), first)


def test_importing_loads_nothing_slow_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxemu as je;"
        "[getattr(je, name) for name in je.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "slow = 'pandas', 'matplotlib', 'meshio', 'scipy.stats', 'tensorflow_probability';"
        "print([name for name in slow if name in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_demo_goes_on_without_the_plot_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    status, _, err = command("demo --out long.csv/folder")  # The next step then fails, which spares the fit.
    assert status == 2
    assert re.fullmatch(r"jaxemu: warning: .*'plot' extra.*\njaxemu: error: cannot make the folder.*\n", err)
