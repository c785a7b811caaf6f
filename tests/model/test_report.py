import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu._model.report import Check, amended, judged


def report_of(error):
    checks = [
        Check(error < 1, "too large; refine", lambda: f"{error} is too large"),
        Check(error > 0, "negative"),
    ]
    return judged("Fit", checks, error=error)


def test_a_failed_check_warns_with_figures_and_gives_the_reason():
    assert (report_of(0.5).converged, report_of(0.5).reason) == (True, "")
    with pytest.warns(je.AccuracyWarning, match=r"2\.0 is too large"):
        report = report_of(2.0)
    assert (report.converged, report.reason) == (False, "too large; refine")
    assert "too large; refine" in str(report)
    assert jax.tree.structure(report) == jax.tree.structure(report_of(0.5))
    later = amended(report, [Check(True, "other")], runs=3)
    assert (later.converged, later.reason, later.error, later.runs) == (False, "too large; refine", 2, 3)


def test_the_reason_comes_out_of_jit_and_vmap():
    assert str(jax.jit(lambda error: report_of(error).reason)(2.0)) == "too large; refine"
    reports = jax.vmap(report_of)(jnp.array([-1.0, 0.5, 2.0]))
    assert reports.reason.tolist() == ["negative", "", "too large; refine"]
    np.testing.assert_array_equal(reports.converged, [False, True, False])


@pytest.mark.slow
def test_a_fit_under_jit_says_why_it_failed():
    def cross(key):
        return je.tt_cross(
            lambda p: jnp.abs(p[0] - p[1]), je.domains.Box([0, 0], [1, 1]), key=key, rank=2
        ).report

    report = jax.jit(cross)(jax.random.key(0))
    assert not report.converged
    assert "raise tol" in report.reason


def test_a_report_without_checks_still_has_a_reason():
    assert je.Report("Fit", converged=True).reason == ""
    assert "fit again" in je.Report("Fit", converged=False).reason
