import numpy as np
import pytest

import jaxval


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


def test_the_histogram_holds_every_answer(check):
    assert sum(bar.get_height() for bar in jaxval.plot(check, "answers").axes[0].patches) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(("name", "plot"), [("check", "interviewers"), ("check", "rules"), ("fit", "groups")])
def test_labels_that_look_like_mathematics_are_drawn(name, plot, request):
    assert jaxval.plot(request.getfixturevalue(name), plot)._repr_png_().startswith(b"\x89PNG")


def test_a_plot_that_is_not_there_names_those_that_are(fit):
    with pytest.raises(jaxval.InputError, match=r'no plot "classes". Choose from levels, values, ranked, observed'):
        jaxval.plot(fit, "classes")
    with pytest.raises(jaxval.InputError, match="not a DataFrame"):
        jaxval.plot(fit.value_set)
