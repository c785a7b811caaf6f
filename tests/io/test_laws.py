"""The file of laws: each law has the moments that it was given, and each mistake is named."""

import numpy as np
import pytest
from scipy import special

import jaxemu as je

LAWS = """\
# A beam.
["Länge (µm)"]
law = "lognormal"
mean = 2e11
sd = 2e10

[load]
law = "Log-Uniform"
lower = 1
upper = 100

[bolts]
law = "integer"
lower = 2
upper = 3

[soil]
categories = ["clay", "sand"]
chances = [0.7, 0.3]

[bar]
values = [8, 12.5]

[correlation]
load."Länge (µm)" = 0.5
"""


def read(folder, text, encoding="utf-8"):
    (folder / "laws.toml").write_bytes(text.encode(encoding))
    return je.io.read_laws(folder / "laws.toml")


def test_each_law_has_the_mean_the_deviation_and_the_skew_of_its_name(tmp_path):
    names = ["normal", "lognormal", "gumbel", "weibull", "gamma"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights /= weights.sum()
    for mean, sd in [(2e11, 2e8), (3e-6, 1.5e-6), (4.0, 4.0)]:
        inputs = read(tmp_path, "".join(f'[{n}]\nlaw = "{n}"\nmean = {mean}\nsd = {sd}\n' for n in names))
        z = (np.asarray(inputs.from_normal(np.tile(nodes[:, None], 5))) - mean) / sd
        np.testing.assert_allclose(weights @ z, 0, atol=1e-4)
        np.testing.assert_allclose(weights @ z**2, 1, atol=1e-4)
    np.testing.assert_allclose(weights @ z**3, [0, 4, 1.1395, 2, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    inputs = read(tmp_path, LAWS.replace("\n", newline), encoding)
    assert inputs.names == ("Länge (µm)", "load", "bolts", "soil", "bar")
    low, high = inputs.frame(inputs.from_normal([[0, 0, -0.1, 0.5, -0.1], [1, 0, 0.1, 0.55, 0.1]])).values
    assert list(low[1:]) == [pytest.approx(10), 2, "clay", 8]
    assert list(high[1:]) == [pytest.approx(100 ** special.ndtr(0.5)), 3, "sand", 12.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"lognormal"', '"cauchy"', "input 'Länge.*'law' is 'cauchy'.*normal, lognormal, gumbel"),
        ('"lognormal"', "lognormal", "line 3: 'law = lognormal'.*straight quotes"),
        ("sd =", "sigma =", "input 'Länge.*unknown key 'sigma'.*'mean' and 'sd'"),
        ("sd = 2e10", "", "input 'Länge.*no key 'sd'"),
        ("sd = 2e10", "sd = -1", "'sd' must be above 0"),
        ("sd = 2e10", "sd = nan", "'sd' must be a finite number"),
        ("sd = 2e10", "sd = 1e299", "no lognormal law can be computed"),
        ("sd = 2e10", "sd = 2,5", "line 5.*numbers as 0.5"),
        ("2e11", '"2e11"', "'mean' must be a finite number, without quotes"),
        ("2e11", "-2.3", "'mean' must be above 0.*not of its logarithm"),
        ("lower = 1", "lower = 200", "input 'load': 'upper' must be above 'lower'"),
        ("upper = 3", "upper = 3.5", "input 'bolts': 'upper' must be a whole number"),
        ("upper = 3", "upper = 1e12", "input 'bolts'.*over the limit"),
        ('law = "integer"', "", "input 'bolts' has no key 'law'"),
        ("[bolts]", "[my bolts]", r"line 12.*\[\"wall thickness\"\]"),
        ("[bolts]", "[load]", "line 12.*once"),
        ("[bolts]", "[bolts.top]", "A name with a dot needs quotes"),
        ('"sand"', '"clay"', "input 'soil': 'categories' must list each once"),
        ("0.7, 0.3", "70, 30", "chances of input 'soil'.*sum to 1"),
        ("0.7, 0.3", "1", "input 'soil': 'chances' must list 2"),
        ("load.", "lod.", "names no input 'lod'; the inputs are Länge"),
        ("= 0.5", "= 1.5", "between -1 and 1"),
        ("= 0.5", '= 0.9\nload.bolts = 0.9\nbolts."Länge (µm)" = -0.9', "positive definite"),
        ("[correlation]", "[[correlation]]", "modulus.load = 0.5"),
        ("# A beam.", 'title = "beam"', "'title' is not a table"),
        (LAWS, "# nothing", "names no input"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_the_input_the_key_and_what_is_allowed(tmp_path, old, new, message):
    with pytest.raises(je.InputError, match=f"laws.toml.*{message}"):
        read(tmp_path, LAWS.replace(old, new))


def test_no_break_spaces_are_spaces(tmp_path):
    assert read(tmp_path, LAWS.replace(" = ", "\xa0=\xa0")).dimension == 5


def test_an_input_may_be_called_correlation(tmp_path):
    assert read(tmp_path, '[correlation]\nlaw = "uniform"\nlower = -1\nupper = 0').names == ("correlation",)
