"""The page on a simulator whose answers are known. The fits are planes in two inputs, to share their code."""

import base64
import json
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je

KEY = jax.random.key(0)
A, B, Y = "cost $a$ <b>", "_R&D $\\frac", "</title><script>$y$"
LAWS = {A: stats.norm(), B: stats.norm()}
TRUTH = stats.norm(0, 5.25**0.5)


def runs(seed, noise=lambda x: 0.5):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(400, 2)), columns=[A, B])
    return x, (2 * x[A] + x[B] + noise(x) * rng.normal(size=400)).rename(Y)


def plane(x, y):
    return je.fit_pce(x, y, LAWS, degree=1, q=1, terms=3)


def numbers(model, inputs=None, **options):
    return je.report(model, inputs, key=KEY, pictures=False, **options).to_dict()


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def model():
    return plane(*runs(0))


@pytest.fixture(scope="module")
def page(model):
    x, y = runs(1)
    return je.report(model, key=KEY, x=x, y=y, threshold=5.0)


def test_the_numbers_are_those_of_the_simulator(page, tmp_path):
    page.save(tmp_path / "page.json")
    found = json.loads((tmp_path / "page.json").read_text())
    assert (found["trust"], found["warnings"]) == ("good", [])
    truth = {"r2": 5 / 5.25, "rmse": 0.5, "crps": 0.5 / np.pi**0.5, "coverage_90": 0.9}
    assert found["validation"] == pytest.approx(truth, abs=0.04)
    for name, variance in ((A, 4), (B, 1)):
        truth = dict.fromkeys(("first", "total", "shapley"), variance / 5.25)
        assert found["sensitivity"][name] == pytest.approx(truth, abs=0.025)
    chance = found["probability"]
    assert chance["value"] == pytest.approx(TRUTH.sf(5), rel=0.2)
    assert TRUTH.sf(5) / 3 < chance["lower"] < chance["value"] < chance["upper"] < 3 * TRUTH.sf(5)
    for level, value in found["quantiles"][Y].items():
        assert value == pytest.approx(TRUTH.ppf(float(level)), abs=0.15)


def test_it_opens_with_sentences_that_hold_those_numbers(page):
    found, html = page.to_dict(), page.to_html()
    summary = {title: " ".join(sentences) for title, sentences in found["summary"].items()}
    trust, shares, _, failure, advice = summary.values()
    assert "passed its test" in trust
    assert f"is {A}, with {found['sensitivity'][A]['shapley']:.0%} of its variance" in shares
    said = re.search(
        r"above 5 is (\S+), or about 1 run in \d+\. Its 90% interval is (\S+) to (\S+)\.", failure
    )
    assert list(map(float, said.groups())) == pytest.approx(list(found["probability"].values()), rel=0.05)
    assert f"pin down {A} first" in advice
    assert max(map(html.index, summary)) < html.index("<img")


def test_it_needs_no_script_or_network_and_keeps_names_as_text(page):
    parsed = Parsed(page.to_html())
    assert not {tag for tag, _ in parsed.tags} & {"script", "link", "a", "b", "iframe"}
    assert all(name in parsed.text for name in (A, B, Y))
    assert not re.search(r"url\(|@import|https?:", page.to_html())
    assert page._repr_html_() in page.to_html()

    charts = {}
    for image in (attributes for tag, attributes in parsed.tags if tag == "img"):
        svg = base64.b64decode(image["src"].removeprefix("data:image/svg+xml;base64,"))
        assert not re.search(rb'href="(?!#|data:)', svg)
        texts = ElementTree.fromstring(svg).iterfind(".//{*}text")
        charts[image["alt"]] = {"".join(text.itertext()).lstrip("\N{ZERO WIDTH SPACE}") for text in texts}
    assert {A, B} <= charts["Shares of the variance"]
    assert {B, Y} <= charts[f"The effect of {B}"]
    assert Y in charts[f"The law of {Y}"] & charts["The exceedance curve"]
    assert f"observed {Y}" in charts["Observed against predicted"]


def test_a_model_whose_bands_are_wrong_is_not_trusted():
    found = numbers(plane(*runs(0, lambda x: np.exp(x[B]))), threshold=5.0)
    assert (found["trust"], found["calibrated"]) == ("bad", False)
    assert found["summary"]["Can the model be trusted?"][0].startswith("Do not rely")
    assert "may well lie outside the interval" in found["summary"]["How likely is failure?"][-1]


def test_a_model_is_not_trusted_on_its_own_runs(model):
    x, y = runs(0)
    assert numbers(model, x=x, y=y)["trust"] == "care"


def test_structure_that_the_model_takes_for_noise_is_questioned():
    x, _ = runs(0)
    found = numbers(plane(x, x[A] + np.sin(40 * x[B]) + np.sin(57 * x[A])))
    assert any("the model's error instead" in line for line in found["summary"]["What to do next"])


def test_laws_that_reach_outside_the_runs_stand_on_the_page(model):
    with pytest.warns(je.AccuracyWarning) as caught:
        page = je.report(
            model, {A: stats.norm(4, 1), B: stats.norm()}, key=KEY, threshold=13.0, pictures=False
        )
    assert page.warnings == tuple(str(warning.message) for warning in caught)
    assert re.search(f"law of {re.escape(repr(A))} lies well outside the runs", page.warnings[0])
    assert "outside the range of the model's data" in page.warnings[1]
    assert all(warning in Parsed(page.to_html()).text for warning in page.warnings)
    assert page.to_dict()["trust"] == "care"


def test_runs_that_crashed_put_the_probability_in_question():
    x, y = runs(0)
    crashed = plane(x, y.where(y < 4))
    with pytest.warns(je.AccuracyWarning) as caught:
        numbers(crashed, threshold=3.0)
    assert f"left out {(y >= 4).sum()} missing results" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::jaxemu.AccuracyWarning")
def test_an_output_that_never_varies_does_not_exceed_its_own_value():
    x, y = runs(0)
    found = numbers(plane(x, 0 * y + 3), threshold=3.0)
    assert found["probability"]["value"] == 0
    assert "does not vary" in found["summary"]["Which inputs matter?"][0]


def test_without_matplotlib_it_has_sentences_and_tables(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(UserWarning, match="'plot' extra"):
        html = je.report(model, key=KEY).to_html()
    assert "<table>" in html
    assert "<img" not in html


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"below": True}, "needs a threshold"),
        ({"threshold": [1.0, 2.0]}, "one known number"),
        ({"threshold": np.nan}, "threshold"),
        ({"output": "sag"}, "sag"),
        ({"x": np.zeros((3, 2))}, "y is needed"),
        ({"title": 3}, "must be text"),
    ],
)
def test_a_bad_request_is_refused(model, options, cause):
    with pytest.raises(je.InputError, match=cause):
        numbers(model, **options)


def test_a_field_fails_if_it_does_so_anywhere():
    independent = je.random_field(je.covariance.Exponential(0.01), je.domains.Grid((4, 4)), 10.0)
    chance = numbers(independent, threshold=8.0, below=True)["probability"]
    assert chance["value"] == pytest.approx(1 - stats.norm.cdf(2) ** 16, abs=0.02)
    assert chance["upper"] - chance["lower"] == pytest.approx(
        2 * 1.645 * (0.31 * 0.69 / 4096) ** 0.5, rel=0.05
    )
