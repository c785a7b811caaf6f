"""The report verb, from files to a file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxemu as je

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(autouse=True)
def _files(tmp_path):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform(size=(400, 2)), columns=["a", "b"])
    runs["sag"] = runs.a + 2 * runs.b + 0.01 * rng.normal(size=400)
    je.save(tmp_path / "m.jaxemu", je.fit_pce(runs[["a", "b"]][:200], runs.sag[:200], degree=1, q=1, terms=3))
    runs[200:][["sag", "b", "a"]].to_csv(tmp_path / "test.csv", index=False)
    uniform = '[{}]\nlaw = "uniform"\nlower = 0\nupper = {}\n'
    (tmp_path / "laws.toml").write_text(uniform.format("b", 0.5) + uniform.format("a", 1))
    shutil.copy(SAVED / "version-2" / "inputs.jaxemu", tmp_path)


def test_the_json_has_the_shares_and_the_probability_under_the_given_laws(command):
    status, out, err = command("report m.jaxemu --laws laws.toml --test test.csv --below 0.4 --out r.json")
    assert (status, out) == (0, "")
    assert err.endswith("Saved to r.json\n")
    found = json.loads(Path("r.json").read_text())
    assert found["validation"]["rmse"] == pytest.approx(0.01, rel=0.15)
    assert found["sensitivity"]["b"] == pytest.approx({"first": 0.5, "total": 0.5, "shapley": 0.5}, abs=0.01)
    assert found["probability"]["value"] == pytest.approx(0.4**2 / 2, rel=0.04)


@pytest.mark.slow
def test_several_outputs_are_matched_by_name_and_listed(command):
    runs = pd.read_csv("test.csv")
    runs["tilt"] = runs.sag - 2 * runs.b
    model = je.fit_pce(runs[["a", "b"]][:100], runs[["tilt", "sag"]][:100], degree=1, q=1, terms=3)
    je.save("two.jaxemu", model)
    runs[100:].to_csv("test.csv", index=False)
    line = "report two.jaxemu --laws laws.toml --test test.csv --below 0.4 --out r.json"
    assert command(line)[0] == 0
    found = json.loads(Path("r.json").read_text())
    assert found["outputs"] == ["tilt", "sag"]
    assert found["validation"]["rmse"] == pytest.approx([0.01, 0.01], rel=0.2)
    assert found["sensitivity"]["a"]["total"] == pytest.approx([1, 0.5], abs=0.01)
    assert found["probability"]["value"] == pytest.approx([0.4, 0.08], rel=0.04)

    assert command(f"{line} --output sag")[0] == 0
    one = json.loads(Path("r.json").read_text())
    assert one["validation"]["rmse"] == found["validation"]["rmse"][1]
    assert one["probability"]["value"] == found["probability"]["value"][1]


def test_the_page_takes_a_title(command):
    assert command("report inputs.jaxemu --title 'Dam <2>' --out r.html")[0] == 0
    assert "<h1>Dam &lt;2&gt;</h1>" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("m.jaxemu --out r.pdf", ".html or .json"),
        ("m.jaxemu --above 1 --below 2 --out r.html", "--above"),
        ("m.jaxemu --out nowhere/r.html", "nowhere"),
        ("m.jaxemu --trajectory id --out r.html", "--test"),
        ("m.jaxemu --test test.csv --output drift --out r.html", "drift"),
        ("inputs.jaxemu --test test.csv --out r.html", "nothing to test"),
        ("inputs.jaxemu --above 1 --out r.html", "has no output"),
    ],
)
def test_bad_input_is_one_line(refused, line, cause):
    assert cause in refused(f"report {line}")
