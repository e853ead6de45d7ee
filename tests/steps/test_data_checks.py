"""`Fit.cautions` and `pss.FitWarning`."""

import numpy as np
import pytest
from scipy import sparse

import pss
from pss.simulate import draw, paper_design
from tests.data import pair

x, y = pair(1)


def with_outlier(rows, *numbers):
    rows = rows.copy()
    rows[list(numbers)] *= 300
    return rows


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("side", ["target", "background"])
@pytest.mark.parametrize(
    "rows", [with_outlier(x, 17), with_outlier(y, 17), with_outlier(y, 17, 3) * np.c_[1 + (np.r_[:90] == 17)]]
)
def test_an_outlying_row_is_named(method, rows, side, convert):
    with pytest.warns(pss.FitWarning, match=f"Row 17 of the {side}") as caught:
        fit = pss.fit(**{"target": x, "background": y} | {side: convert(rows)}, method=method)
    assert caught[0].filename == __file__
    (notice,) = [notice for notice in fit.cautions if notice == f"{side}_wild_row"]
    assert notice.message in fit.summary()


def test_in_a_batch_and_among_several_backgrounds():
    with pytest.warns(pss.FitWarning, match=r"Row 5 of the target.*1 of 2 members: 1"):
        fit = pss.fit(np.stack([x, with_outlier(x, 5)]), y)
    assert (fit[0].cautions, "target_wild_row" in fit[1].cautions) == ((), True)
    with pytest.warns(pss.FitWarning, match="Row 6 of the background"):
        pss.fit(x, [y, with_outlier(y, 6)], method="adaptive")


@pytest.mark.parametrize("rows", [x, y])
def test_a_cash_column(rows):
    rows = rows * np.r_[1e-3, np.ones(59)]
    with pytest.warns(pss.FitWarning, match="varies far less"):
        assert pss.fit(rows).cautions == ("target_faint_features",)
    cash = pss.fit(rows, y[::-2] * np.r_[1.1e-3, np.full(59, 1.1)], method="adaptive")
    assert 0.5 < cash.covariance.diagonal()[0] / rows[:, 0].var() < 6
    # Where the background shows that it moves, it is a sensor that stuck.
    stuck = pss.fit(rows, 1.1 * y, method="adaptive")
    assert "quiet_features" in stuck.cautions
    assert stuck.covariance.diagonal()[0] > 1e5 * rows[:, 0].var()


@pytest.mark.parametrize("name", ["top", "mixed", "nothing_shared"])
def test_the_papers_designs_raise_nothing(method, name):
    fit = pss.fit(*draw(paper_design(name, 200), reps=25)[:2], method=method)
    assert not [notice for notice in fit.cautions if notice.grave]
    assert sum("cutoff_near_chance" in member.cautions for member in fit) <= 1


@pytest.mark.parametrize("n", [5, 8, 12, 25])
def test_one_dominant_direction_makes_no_row_an_outlier(n):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((300, n, 20)) + 100 * rng.standard_normal((300, n, 1))
    assert "target_wild_row" not in pss.fit(rows).cautions
