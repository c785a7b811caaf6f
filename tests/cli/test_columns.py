"""What `jaxemu fit --output` hands to `fit`, and what it warns of. The fit itself is left out here."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxemu as je

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

FILES = Path(__file__).parents[1] / "io" / "files"
RNG = np.random.default_rng(0)
A, B = RNG.uniform(1, 2, (2, 40))
Y = A**2 / B
SOIL = np.resize(["clay", "sand", "none"], 40)
LAWS = '[soil]\ncategories = ["sand", "none", "clay"]\n[a]\nlaw = "uniform"\nlower = 1\nupper = 2\n'


@pytest.fixture
def fit(command, monkeypatch):
    def run(table, flags="--output y"):
        call = SimpleNamespace(report="")

        def record(x, y, inputs, **options):
            vars(call).update(x=x, y=y, inputs=inputs, **options)
            return call

        monkeypatch.setattr(je, "fit", record)
        monkeypatch.setattr(je, "save", lambda *_: None)
        if isinstance(table, str):
            shutil.copy(FILES / table, "t.csv")
        else:
            pd.DataFrame(table).to_csv("t.csv", index=False)
        status, _, call.err = command(f"fit t.csv {flags} --save m")
        assert status == 0, call.err
        call.warnings = " ".join(line for line in call.err.splitlines() if "warning" in line)
        return call

    return run


@pytest.mark.parametrize(
    ("file", "output", "inputs", "rows", "warning"),
    [
        ("netlogo_table_wide.csv", "'count frogs'", ["reed-cover", "heron-rate"], 12, None),
        ("netlogo_table.csv", "'count frogs'", ["reed-cover"], 12, None),
        ("dakota_tabular.dat", "response_fn_1", ["x1", "x2"], 14, None),
        ("r_row_names.csv", "yield", ["dose", "ratio"], 14, "'X' seems only to number the rows"),
        ("r_write_table.csv", "yield", ["dose", "ratio"], 14, None),
        ("two_responses.csv", "deflection", ["span", "depth", "stress"], 14, "'stress' .* may be a response"),
        (
            "two_responses.csv",
            "stress",
            ["span", "depth", "deflection"],
            14,
            "'deflection' .* may be a response",
        ),
        ("two_responses.csv", "stress,deflection", ["span", "depth"], 14, None),
        ("categorical_input.csv", "settlement", ["load", "soil"], 15, None),
        ("gslib_points.dat", "Porosity", ["Easting", "Northing"], 14, None),
        ("matlab_xy.mat", "Y", ["X_1", "X_2"], 12, None),
    ],
)
def test_other_programs_tables_give_their_true_inputs(fit, file, output, inputs, rows, warning):
    call = fit(file, f"--output {output}")
    assert (list(call.x), len(call.x)) == (inputs, rows)
    assert pd.Series(call.warnings).str.contains(f"{warning}.*--inputs" if warning else "^$")[0]


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("Run #", RNG.permutation(40) + 1, False),
        ("run", np.r_[1:31, 1:11], False),
        ("run", np.r_[1:31, [np.nan] * 10], False),
        ("case_id", np.arange(40), False),
        ("seed", RNG.integers(2**31, size=40), False),
        ("replicate", np.arange(40) % 4 + 1, False),
        ("Unnamed: 0", np.arange(0, 80, 2), False),
        ("name", [f"run-{i}" for i in range(40)], False),
        ("status", ["ok"] * 40, False),
        ("remark", ["check", "redo", "check"] + [None] * 37, False),
        ("job id", RNG.choice(10**6, 40), True),
        ("Versuch", RNG.permutation(40) + 101, True),
        ("Versuch", np.r_[1:31, 1:11], True),
        ("Versuch", np.sort(RNG.choice(60, 40, replace=False)), True),
        ("host", [f"node{i % 30}" for i in range(40)], True),
        ("soil", [None, *SOIL[1:]], True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_names_a_run_is_no_input(fit, name, values, warns):
    call = fit({name: values, "a": A, "b": B, "y": Y})
    assert (list(call.x), name in call.warnings) == (["a", "b"], warns)
    assert f"Columns not used: {name}" in call.err


@pytest.mark.parametrize(
    "table",
    [
        {"x": np.arange(40), "fixed": 3.0},
        {"temperature": 300 + 10 * np.arange(40), "a": A},
        {"case": np.arange(40) % 3 + 1, "a": A},
        {"bolts": np.resize(np.arange(1, 11), 40), "a": np.repeat(A[:4], 10)},
        {"X": RNG.choice(500, 40, replace=False), "Z": RNG.choice(500, 40, replace=False)},
        {"index": A, "soil": SOIL},
    ],
    ids=lambda table: next(iter(table)),
)
def test_inputs_that_resemble_run_numbers_are_kept(fit, table):
    call = fit(table | {"y": Y})
    assert (list(call.x), call.warnings) == (list(table), "")


def test_a_second_response_is_named_wherever_it_stands(fit):
    other = np.sin(3 * A) + B + 0.1 * RNG.normal(size=40)
    for order in ("abyz", "abzy", "yzab", "zyab"):
        columns = {"a": A, "b": B, "y": Y, "z": other}
        call = fit({name: columns[name] for name in order})
        assert "'z' was taken as an input, but may be a response" in call.warnings, order
    assert "'z' was taken" in fit({"z": A + B**2, "a": A, "b": B, "c": RNG.random(40), "y": Y}).warnings
    assert fit({"z": A + 0.2 * RNG.normal(size=40), "a": A, "b": B, "y": Y}).warnings == ""
    for name, values in (("CPU time (s)", RNG.random(40)), ("status", np.resize(["ok", "ok", "bad"], 40))):
        assert f"'{name}' was taken" in fit({name: values, "a": A, "b": B, "y": Y}).warnings
    assert "'mode' was taken" in fit({"a": A, "y": Y, "mode": SOIL}).warnings
    assert fit({"y": Y, "a": A, "b": B}).warnings == ""
    assert fit(columns, "--output y --inputs a,b,z").warnings == ""
    failed = np.where(np.arange(40) % 10, 1, np.nan)
    call = fit({"a": A, "b": B, "z": other * failed, "y": Y * failed})
    assert (list(call.x), call.y.isna().sum()) == (["a", "b"], 4)
    assert "Failed runs, left out: 4, in line(s) 2, 12, 22, 32" in call.err


def test_laws_choose_the_inputs_and_name_the_categories(fit):
    Path("laws.toml").write_text(LAWS)
    table = {"A": A, "b": B, "Soil ": np.char.upper(SOIL), "y": Y}
    call = fit(table, "--output y --laws laws.toml --method pce")
    assert (list(call.x), call.inputs.names, call.method) == (["soil", "a"], ("soil", "a"), "pce")
    assert (list(call.x.soil), call.warnings) == (list(SOIL), "")
    assert fit(table, "--output y --laws laws.toml --log").transform == "log"
    call = fit(table | {"A": 1000 * A, "Soil ": "clay"}, "--output y --laws laws.toml")
    assert "40 run(s) lie outside the law of 'A'" in call.warnings
    assert "'Soil' set to 'sand'" in call.warnings


def test_a_law_without_ends_is_questioned_if_it_is_in_other_units(fit):
    for mean, warns in ((1.5, False), (1500, True), (0.0015, True)):
        Path("laws.toml").write_text(f'[a]\nlaw = "lognormal"\nmean = {mean}\nsd = {mean / 4}')
        assert ("the units agree" in fit({"a": A, "y": Y}, "--output y --laws laws.toml").warnings) == warns


def test_categories_that_are_one_number_are_refused(refused):
    Path("laws.toml").write_text('[version]\ncategories = ["1.1", "1.10"]')
    Path("t.csv").write_text("version,y\n1.1,3\n1.10,4\n")
    assert "'1.1', '1.10' apart" in refused("fit t.csv --output y --laws laws.toml --save m")


def test_a_header_in_another_order_is_named(refused):
    Path("t.csv").write_text("a,b,y\n1,2,3\n2,5,4\n3,1,2\nb,a,y\n7,8,9\n6,3,1\n")
    assert re.search(
        "line 5: .* header with its columns in another", refused("fit t.csv --output y --save m")
    )


@pytest.mark.parametrize(
    ("names", "flags", "domain"),
    [
        ([f"T(t={t})" for t in (-1.5, 0, 0.5, 1, 2, 10)], "'T(*'", [-1.5, 0, 0.5, 1, 2, 10]),
        ([f"day-{t}" for t in (6, 5, 4, 3, 2, 1)], "day-6:day-1", [1, 2, 3, 4, 5, 6]),
        (["u", "v", "w"], "u:w --curve", [1, 2, 3]),
        (["y1", "y2", "y3"], "y1,y2,y3", None),
        ([f"y{i}" for i in range(8)], "y* --no-curve", None),
        (["drift, top", "drift, base"], "'drift, top,drift, base'", None),
    ],
)
def test_columns_are_one_curve_or_several_outputs(fit, names, flags, domain):
    call = fit(
        {"a": A, "b": B} | {name: Y + 0.1 * i * A for i, name in enumerate(names)}, f"--output {flags}"
    )
    assert (list(call.x), sorted(call.y)) == (["a", "b"], sorted(names))
    assert (None if call.domain is None else list(call.domain)) == domain
    np.testing.assert_allclose(call.y[names[0]], Y)
    assert list(call.y) == (names[::-1] if "day" in flags else names)


def test_one_label_in_two_spellings_is_merged_or_named(fit):
    call = fit({"soil": np.resize(["grès", "gre\u0300s", "clay", "CLAY", "'=x"], 40), "y": Y})
    assert list(call.x.soil.cat.categories) == ["=x", "CLAY", "clay", "grès"]
    assert "'clay' and 'CLAY', which count as two" in call.warnings
    assert "'clay.' and 'clay'" in fit({"soil": ["clay.", *SOIL[1:]], "y": Y}).warnings


def test_numbered_responses_of_unlike_sizes_are_no_curve(fit):
    assert fit({"a": A} | {f"fn_{i}": Y * 100.0 ** (i % 3) for i in range(8)}, "--output fn_*").domain is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (
            "--output y --laws laws.toml",
            "line 4: column 'soil' has 'rock'; its categories are 'sand', 'none', 'clay'",
        ),
        ("--output y --laws laws.toml --inputs a,empty", "laws.toml has no column 'empty'"),
        ("--output a --laws laws.toml", "take it out of laws.toml"),
        ("--output y --laws absent.toml", "cannot read absent.toml"),
        ("--output y --laws laws.toml --save laws.toml", "would be overwritten"),
        ("--output empty", "fill in the simulator's results"),
        (
            "--output crashed",
            "line 2: column 'crashed' has 'failed'; it must hold numbers; leave a failed run blank",
        ),
        (
            "--output a",
            "line 2: column 'crashed' has 'failed'; it must hold numbers. If it is no input, name the",
        ),
        ("--output y,z", "no column 'z'"),
        ("--output y --curve", "--curve needs several columns"),
        ("--output y --method forest", "invalid choice: 'forest'"),
        ("--output y --method pce --log", "--log does not go with --method pce"),
        ("--wide rows --laws laws.toml", "--laws does not go with --wide rows"),
    ],
)
def test_bad_input_is_refused(refused, flags, cause):
    Path("laws.toml").write_text(LAWS)
    soil, crashed = ["clay", "sand", "rock", *SOIL[3:]], ["failed", *Y[1:]]
    pd.DataFrame({"a": A, "soil": soil, "y": Y, "empty": None, "crashed": crashed}).to_csv(
        "t.csv", index=False
    )
    assert cause in refused(f"fit t.csv --save m {flags}")
