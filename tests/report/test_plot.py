import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxval
from jaxval.report.render import _KINDS, module_of


def test_level_losses_are_the_estimates(fit):
    (axes,) = jaxval.plot(fit).axes
    levels = fit.tables["levels"]
    assert [label.get_text() for label in axes.get_xticklabels()] == list(levels["term"])
    np.testing.assert_array_equal(np.concatenate([line.get_ydata() for line in axes.lines]), levels["loss"])
    ends = np.concatenate([bars.get_segments() for bars in axes.collections])[:, :, 1]
    np.testing.assert_array_equal(ends, levels[["lower", "upper"]])


def test_observed_means_are_those_of_the_answers(fit, answers):
    drawn = jaxval.plot(fit, "observed").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.sort(drawn), np.sort(answers.groupby("state")["value"].mean()))


def test_bland_altman_is_difference_against_mean(comparison, fit):
    (axes,) = [axes for axes in jaxval.plot(comparison).axes if "observed" not in axes.get_title()]
    points, mean, upper, lower = axes.lines
    value = np.sort(fit.value_set["value"])
    difference = 0.2 * value - 0.2
    np.testing.assert_allclose(points.get_xydata(), np.c_[0.1 + 0.9 * value, difference], atol=1e-12)
    limits = difference.mean() + np.array([0, 1.96, -1.96]) * difference.std(ddof=1)
    np.testing.assert_allclose([line.get_ydata()[0] for line in (mean, upper, lower)], limits)


def test_precision_falls_with_the_root_of_the_sample_size(design):
    (axes,) = jaxval.plot(design, "precision").axes
    size, error = axes.lines[0].get_xydata().T
    np.testing.assert_allclose(error, design.mean_error * np.sqrt(design.respondents / size))
    assert axes.get_xscale() == "log"


def test_the_manual_names_every_plot():
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "files.md").read_text("utf-8").split("\n## Plots")[1]
    rows = re.findall(r"^\| (?:`(\w+)` )?\| (`.*?`) \|", manual, re.MULTILINE)
    listed, kind = {}, None
    for first, names in rows:
        listed.setdefault(kind := first or kind, []).extend(re.findall(r"\w+", names))
    assert listed == {kind: list(module_of(SimpleNamespace(_kind=kind)).PLOTS) for kind in _KINDS}


def test_the_histogram_holds_every_answer(check):
    assert sum(bar.get_height() for bar in jaxval.plot(check, "answers").axes[0].patches) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(("name", "plot"), [("check", "interviewers"), ("check", "rules"), ("comparison", "values")])
def test_labels_that_look_like_mathematics_are_drawn(name, plot, request):
    assert jaxval.plot(request.getfixturevalue(name), plot)._repr_png_().startswith(b"\x89PNG")


def test_a_plot_that_is_not_there_names_those_that_are(fit):
    with pytest.raises(jaxval.InputError, match=r'no plot "classes". Choose from levels, values, ranked, observed'):
        jaxval.plot(fit, "classes")
    with pytest.raises(jaxval.InputError, match="not a DataFrame"):
        jaxval.plot(fit.value_set)
