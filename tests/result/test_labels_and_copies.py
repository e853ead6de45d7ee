"""After a fit, labels count as they did in it, and nothing that a method returns is part of it."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import pss
import pss.torch
from pss._backend.arrays import to_numpy
from tests.backends import close, jax
from tests.data import pair

x, y = pair(1, p=20)
SITES, SENSORS = ["a", "b", "c"], [f"s{i}" for i in range(20)]
ROTATED = ["b", "c", "a"]  # which is not its own inverse


def sites(rows):
    return xr.DataArray(
        np.stack([rows, 3 * rows[:, ::-1], 1 - 2 * rows]),
        dims=("site", "day", "sensor"),
        coords={"site": SITES, "sensor": SENSORS},
    )


FITS, NEW = pss.fit(sites(x[:30]), y, method="adaptive"), sites(x[30:])
SHUFFLED = NEW.sel(site=ROTATED, sensor=SENSORS[::-1])


@pytest.mark.parametrize(
    "method",
    [
        FITS.covariance.mahalanobis,
        FITS.covariance.log_prob,
        FITS.covariance.whiten,
        (2 * FITS.covariance).mahalanobis,
        FITS.background_covariance.mahalanobis,
        lambda rows: FITS.covariance.solve(rows.transpose("site", "sensor", "day")),
        lambda rows: FITS.transform(rows, "shared"),
        FITS.anomaly_score,
        FITS.p_value,
        pss.torch.Whitening(FITS),
        pss.torch.AnomalyScore(FITS).p_value,
    ],
)
def test_each_member_scores_its_own_rows_and_answers_in_their_order(method):
    close(method(SHUFFLED), to_numpy(method(NEW))[[1, 2, 0]])


def test_labels_survive_indexing_stacking_and_saving(tmp_path):
    expected = FITS.covariance.mahalanobis(NEW.values)
    xr.testing.assert_allclose(FITS.remove_shared(SHUFFLED).sel(site=SITES, sensor=SENSORS), FITS.remove_shared(NEW))
    close(FITS[1:].covariance.mahalanobis(NEW.sel(site=["c", "b"])), expected[[2, 1]])
    close(FITS.covariance[[2, 0]].mahalanobis(NEW.sel(site=["a", "c"])), expected[[0, 2]])
    close(FITS[1].covariance.mahalanobis(SHUFFLED)[0], expected[1])
    close(pss.stack([FITS, FITS])[1].covariance.mahalanobis(SHUFFLED), expected[[1, 2, 0]])
    pss.save(FITS.covariance, tmp_path / "covariance.npz")
    close(pss.load(tmp_path / "covariance.npz").mahalanobis(SHUFFLED), expected[[1, 2, 0]])
    module = pss.torch.Mahalanobis()
    module.load_state_dict(pss.torch.Mahalanobis(FITS).state_dict())
    close(module(SHUFFLED), expected[[1, 2, 0]])
    with pytest.warns(UserWarning, match="paired by position"):
        FITS.covariance.mahalanobis(NEW.assign_coords(site=["a", "b", "z"]))


def test_labelled_columns_means_and_ranks_are_aligned():
    covariance, columns = FITS.covariance[0], NEW[0].T
    close(covariance.solve(columns[::-1]).to_numpy(), covariance.solve(columns.values))
    mean = xr.DataArray(x.mean(axis=0), coords={"sensor": SENSORS})
    moments = pss.Moments.from_covariance(pd.DataFrame(x, columns=SENSORS).cov(), len(x), mean=mean[::-1])
    close(pss.estimate_covariance(moments).mean, mean.values)
    ranks = xr.DataArray([2, 3, 1], coords={"site": ROTATED})
    assert pss.fit(sites(x), ranks=(ranks, None)).target_rank.tolist() == [1, 2, 3]


@pytest.mark.parametrize("convert", [np.array, torch.tensor, pd.DataFrame])
def test_editing_a_result_leaves_the_fit_alone(convert):
    fit = pss.fit(convert(x), convert(y), method="adaptive")
    report = pss.stability(convert(x), convert(y), components=1, reps=2)
    for method in (
        *(lambda onto=onto: fit.loadings(onto, 1) for onto in ("shared", "distinct", "contrast")),
        *(fit.anomaly_score, fit.p_value, lambda: fit.variances()[0], lambda: report.frequencies),
        *(getattr(fit.covariance, name) for name in ("diagonal", "dense", "precision", "min_variance_weights")),
    ):
        before, result = np.array(np.asarray(method())), method()
        getattr(result, "iloc", result)[:] = 7
        close(np.asarray(method()), before, 0)


@pytest.mark.parametrize("batched", ["noise", "basis", "excess", "mean"])
def test_a_covariance_may_have_batch_axes_in_one_array_alone(tmp_path, batched):
    one = pss.estimate_covariance(x)
    arrays = {name: getattr(one, name) for name in ("noise", "basis", "excess", "mean")}
    other = arrays | {batched: arrays[batched][::-1] * (1 if batched == "basis" else 2)}
    both = pss.Covariance(**arrays | {batched: np.stack([arrays[batched], other[batched]])})
    expected = pss.Covariance(**other).mahalanobis(y)
    pss.save(both, tmp_path / "both.npz")
    assert both.shape == (2, 20, 20)
    for member in (both[1], both[::-1][0], pss.stack([both, both])[0, 1], pss.load(tmp_path / "both.npz")[1]):
        close(member.mahalanobis(y), expected)
    close(pss.torch.Mahalanobis(both)(torch.tensor(y))[1], expected)


def test_a_labelled_batch_passes_through_vmap(tmp_path):
    pss.save(FITS.covariance, tmp_path / "covariance.npz")
    moved = pss.load(tmp_path / "covariance.npz", backend="jax")
    distances = jax.vmap(lambda covariance, rows: covariance.mahalanobis(rows))(moved, jax.numpy.asarray(NEW.values))
    close(distances, FITS.covariance.mahalanobis(NEW))


@pytest.mark.parametrize(
    "average",
    [lambda v: (v + v + v) / 3, lambda v: torch.stack([v.double()] * 7).mean(0), lambda v: 0.3 * v + 0.7 * v],
)
def test_an_averaged_state_keeps_its_names(average):
    module, empty = pss.torch.Mahalanobis(FITS), pss.torch.Mahalanobis()
    empty.load_state_dict({key: average(value) for key, value in module.state_dict().items()})
    close(empty(SHUFFLED), module(SHUFFLED))


def test_names_that_arithmetic_has_changed_are_refused():
    state = torch.nn.Sequential(pss.torch.Mahalanobis(FITS)).state_dict()
    for changed in (state["0.feature_names"] * 0.9, state["0.feature_names"] - 1, state["0.feature_names"] * 3):
        with pytest.raises(RuntimeError, match=r"0\.feature_names holds text as numbers"):
            torch.nn.Sequential(pss.torch.Mahalanobis()).load_state_dict(state | {"0.feature_names": changed})
