"""Each kind of saved model has a page."""

import json
import re

import jax
import pytest

import jaxemu as je
from saved.make import kept

SHARES, FIELD = "Shares of the variance", "Draw 1"
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "chart"),
    [
        ("pce", SHARES),
        ("kl-mesh", FIELD),
        ("inputs", "The law of b"),
        ("law-gaussian", "Draws of two variables"),
        pytest.param("curves", "Bands as the inputs vary", marks=slow),
        pytest.param("kpca", FIELD, marks=slow),
        pytest.param("random-correlated", FIELD, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxemu.AccuracyWarning")
def test_a_saved_model_has_a_page(name, chart):
    page = je.report(kept(name), key=jax.random.key(0))
    assert f'alt="{chart}"' in page.to_html()
    assert not re.search(r"\bnan\b|leaves out", page.summary)
    assert {"validation", "sensitivity"} <= set(json.loads(json.dumps(page.to_dict(), allow_nan=False)))


@slow
def test_twenty_trajectories_leave_a_one_percent_chance_vague():
    page = je.report(kept("spectral"), key=jax.random.key(0), threshold=4.0)
    assert 'alt="Trajectories"' in page.to_html()
    chance = page.to_dict()["probability"]
    assert 2 * chance["lower"] < chance["value"] < chance["upper"] / 2
