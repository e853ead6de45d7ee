"""The plots show the fit's own numbers."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import pss
import pss.plot
from tests.backends import close
from tests.data import pair

x, y = pair(1)
NAMES = [f"${i}^$" for i in range(60)]
FIT = pss.fit(pd.DataFrame(x, columns=NAMES), y)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_spectrum():
    given = pyplot.subplots()[1]
    assert pss.plot.spectrum(FIT, "background", ax=given) is given
    bulk, spikes, model, threshold = (np.asarray(line.get_ydata()) for line in given.lines)
    close(np.concatenate([spikes, bulk]), FIT.background_eigenvalues)
    assert (len(spikes), threshold[0]) == (4, FIT.background_threshold)
    assert model[30] == pytest.approx(FIT.background_eigenvalues[30], rel=0.15)


def test_cosines_of_one_of_several_backgrounds_on_torch():
    fit = pss.fit(torch.tensor(x), [torch.tensor(y), torch.tensor(y[:50])], method="adaptive")
    ax = pss.plot.cosines(fit, background=1)
    close([bar.get_height() for bar in ax.patches], fit.cosines[1])
    assert ax.lines[0].get_ydata()[0] == fit.cutoff[1]


def test_scores_by_label():
    labels = np.array(["b", "a"] * 20)
    ax = pss.plot.scores(FIT, x, labels, onto="shared", components=(1, 0))
    assert [text.get_text() for text in ax.get_legend().texts] == ["b", "a"]
    close(ax.collections[1].get_offsets().data, FIT.transform(x, "shared")[1::2, ::-1])
    assert len(pss.plot.scores(FIT, x, x[:, 0]).figure.axes) == 2


def legend_of(labels, rows=x):
    return [text.get_text() for text in pss.plot.scores(FIT, rows, labels).get_legend().texts]


def test_legends_keep_the_labels_own_order():
    doses = pd.Categorical(["high", "low"] * 20, categories=["none", "low", "high"])
    assert legend_of(doses) == legend_of(pd.Series(doses)) == ["low", "high"]
    assert legend_of([10, 2] * 20) == ["2", "10"]
    assert legend_of(["day 2", "day 10", None, "_rest"] * 10) == ["day 2", "day 10", "None", "_rest"]


def test_many_labels_are_listed_beside_the_axis_and_look_different():
    ax = pss.plot.scores(FIT, x, [f"type {i}" for i in range(40)])
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.get_window_extent().x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1
    assert 0 <= legend.y0 < legend.y1 <= ax.figure.bbox.y1
    assert len({(*dots.get_facecolor()[0], len(dots.get_paths()[0])) for dots in ax.collections}) == 40


def test_a_series_of_labels_follows_its_index():
    rows = pd.DataFrame(x, columns=NAMES).rename(index=str)
    ax = pss.plot.scores(FIT, rows, pd.Series(np.arange(40) < 9, rows.index)[::-1])
    close(ax.collections[1].get_offsets().data, FIT.transform(x)[:9])


def test_loadings_by_name_and_by_group():
    close([bar.get_width() for bar in pss.plot.loadings(FIT, n=5).patches], [v for _, v in FIT.top_features(n=5)])
    ax = pss.plot.loadings(FIT, groups=pd.Series(["odd", "even"] * 30, index=NAMES[::-1]))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["even", "odd"]
    close([segment[1, 1] for segment in ax.collections[0].get_segments()], FIT.distinct_basis[::2, 0])


def test_a_fit_without_spikes():
    fit = pss.fit(x, y, ranks=(0, 0))
    assert not pss.plot.cosines(fit).patches
    assert len(pss.plot.spectrum(fit).lines[0].get_ydata()) == 39


def test_misuse():
    with pytest.raises(ValueError, match="labels has shape"):
        pss.plot.scores(FIT, x, [1, 2])
    with pytest.raises(ValueError, match="single fit"):
        pss.plot.cosines(pss.fit(np.stack([x, x]), y))


def test_the_axes_of_scores_say_how_large_each_component_is():
    own, theirs = FIT.variances("contrast", 1)
    assert f"variance ratio {own[0] / theirs[0]:.3g}" in pss.plot.scores(FIT, x, onto="contrast").get_xlabel()
    share = FIT.variances("distinct", 1)[0][0] / np.sum(FIT.covariance.diagonal())
    assert f"{share:.1%}" in pss.plot.scores(FIT, x).get_xlabel()


def test_ratios_against_the_null():
    test = pss.permutation_test(x, y, reps=99)
    bar, *points = pss.plot.ratios(test).lines
    close(np.concatenate([line.get_ydata() for line in points]), test.ratios)
    assert bar.get_ydata()[0] == pytest.approx(np.quantile(test.null, 0.95))
