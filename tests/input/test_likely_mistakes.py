"""Ordinary input that could be misread without a word: each kind, through each entry point."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import pss
from pss.sklearn import PSSCovariance
from tests.backends import close
from tests.data import decaying_pair, pair

x, y = pair(1, p=30, n_x=60)
ADAPTIVE = {"method": "adaptive"}
SUBJECTS = np.repeat(np.arange(15), 4)

ENTRY_POINTS = {
    "fit": lambda data: pss.fit(data, y),
    "background": lambda data: pss.estimate_covariance(x, data, **ADAPTIVE),
    "prepare": lambda data: pss.fit(x, pss.prepare(data)),
    "stream": lambda data: pss.fit(pss.Moments().update(data), y, **ADAPTIVE),
    "rank": pss.estimate_rank,
    "permutation target": lambda data: pss.permutation_test(data, y, 1, 19),
    "permutation background": lambda data: pss.permutation_test(x, data, 1, 19),
    "stability": lambda data: pss.stability(data, y, components=1, reps=2),
    "scikit-learn": lambda data: PSSCovariance(y).fit(data),
}


def messages_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "labels",
    [
        list(torch.tensor(SUBJECTS)),
        list(torch.tensor(SUBJECTS)[:, None]),
        pd.Series(list(torch.tensor(SUBJECTS)), dtype=object),
        [("mouse", label) for label in torch.tensor(SUBJECTS)],
        [(label, float("nan")) for label in SUBJECTS],
        [np.array(label) for label in SUBJECTS],
    ],
)
def test_labels_are_compared_by_value(labels):
    for call in (
        lambda groups: pss.fit(x, y, groups=groups, **ADAPTIVE).p_value(),
        lambda groups: pss.permutation_test(x, x[::-1] + y[:60], 1, 19, groups=(groups, groups)).null,
        lambda groups: pss.stability(x, y, components=1, reps=2, groups=groups).agreement,
    ):
        close(call(labels), call(SUBJECTS), 0)


def test_tensors_that_are_no_label_are_refused():
    with pytest.raises(ValueError, match="no label for row 0"):
        pss.fit(x, groups=list(torch.full((60,), torch.nan)), **ADAPTIVE)
    with pytest.raises(ValueError, match="sequence at row 0"):
        pss.fit(x, groups=list(torch.ones(60, 2)), **ADAPTIVE)


def test_weights_may_be_a_tuple_of_scalar_tensors():
    weights = torch.linspace(1, 2, 60)
    close(pss.fit(x, weights=tuple(weights)).target_noise, pss.fit(x, weights=weights.numpy()).target_noise)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_names_an_outlier(name):
    value, row = x.copy(), x.copy()
    value[7, 3], row[7] = -999, 100 * row[7]
    assert messages_of(ENTRY_POINTS[name], x[::-1] + 0.5 * y[:60]) == ""
    assert "ow 7" in messages_of(ENTRY_POINTS[name], value)
    if name != "stream":  # which has not kept all its rows
        assert "Row 7" in messages_of(ENTRY_POINTS[name], row)


@pytest.mark.thorough_on_jax
def test_the_permutation_test_names_the_column_on_every_backend(backend):
    value = y.copy()
    value[7, 3] = -999
    with pytest.warns(pss.FitWarning, match="background has .* at row 7, column 3"):
        pss.permutation_test(backend.array(x), backend.array(value), 1, 19)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_recognises_a_covariance_matrix(name):
    assert "from_covariance" in messages_of(ENTRY_POINTS[name], np.cov(x.T))


def test_covariance_matrices_in_every_container(backend):
    for matrix in (
        pd.DataFrame(x).corr().round(3),
        sparse.csr_array(np.cov(x.T)),
        backend.array(np.stack([np.cov(x.T), np.cov(y.T)])),
        np.linalg.inv(np.cov(decaying_pair(0, p=30, n_x=60)[0].T)),
    ):
        assert "square and symmetric" in messages_of(pss.prepare, matrix)


def test_square_data_are_not_taken_for_a_covariance_matrix():
    on_diagonal = x[:30].copy()
    on_diagonal[4, 4] = 1e6
    for rows in (x[:30], x[:30] + 1e7, np.float32(x[:30] + 1e4), on_diagonal, np.triu(np.cov(x.T))):
        assert "symmetric" not in messages_of(pss.prepare, rows)


def test_lists_of_data_sets_are_named_for_what_they_are():
    with pytest.raises(TypeError, match=r"list of Moments objects.*Moments.merge"):
        pss.fit([pss.Moments().update(x)] * 2, y)
    with pytest.raises(TypeError, match="list of Prepared objects"):
        pss.prepare([pss.prepare(y)])
    with pytest.raises(TypeError, match="list of sparse matrices"):
        pss.fit([sparse.csr_array(x)] * 2, y)


def test_stability_selects_few_features_of_few():
    target, background = pair(0, p=20, n_x=60, distinct=(0, 0))
    assert pss.stability(target, background, components=1, reps=4).frequencies.sum() == pytest.approx(4)
    assert (
        pss.stability(target[:, :8], background[:, :8], components=1, reps=4, method="adaptive").frequencies.sum() <= 1
    )
    with pytest.warns(UserWarning, match="recur by chance"):
        pss.stability(target, background, components=1, reps=2, top=11)
