"""Grow each size of each public function tenfold. Neither its time nor its memory may grow much faster."""

from functools import partial

import numpy as np
import pytest

import pss
from benchmarks.cases import decaying_data
from benchmarks.ratios import GROWTH
from pss.simulate import Population, run
from tests.data import peak_bytes

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::UserWarning")]
adaptive = partial(pss.fit, method="adaptive")


def with_missing_values(rows):
    return np.where(np.random.default_rng(0).random(rows.shape) < 0.05, np.nan, rows)


def of_tables(function, size):
    """Return a call on two tables that are `times` as wide, or as long."""

    def call(times):
        p, n = (1000 * times, 40) if size == "features" else (40, 2000 * times)
        return partial(function, *decaying_data(p, n, 2 * n))

    return call


def of_new_rows(function, size):
    def call(times):
        p, n = (1000 * times, 200) if size == "features" else (40, 5000 * times)
        x, y = decaying_data(p, n + 100, 100)
        return partial(function, adaptive(x[:100], y), x[100:])

    return call


def several_backgrounds(times):
    x, y = decaying_data(300, 40, 160 * times)
    return partial(adaptive, x, np.split(y, 2 * times))


def many_members(times, function):
    x, y = decaying_data(100, 30 * 20 * times, 100)
    return function(x.reshape(-1, 30, 100), y)


def population(times):
    truth = pss.estimate_covariance(decaying_data(1000 * times, 20, 20)[0], method="adaptive")
    return partial(run, Population(truth, truth, 30, 60), 4, chunk_size=1)


OF_TABLES = {
    "fit, paper": pss.fit,
    "fit, adaptive": adaptive,
    "fit in 4 groups": lambda x, y: adaptive(x, y, groups=np.arange(len(x)) % 4),
    "fit with weights": lambda x, y: adaptive(x, y, weights=np.linspace(0.5, 1, len(x))),
    "fit with missing values": lambda x, y: adaptive(with_missing_values(x), y, missing="estimate"),
    "estimate_covariance": partial(pss.estimate_covariance, method="adaptive"),
    "prepare": lambda x, y: pss.prepare(y, method="adaptive"),
    "estimate_rank": lambda x, y: pss.estimate_rank(x),
    "Moments": lambda x, y: pss.fit(pss.Moments.from_batches(np.array_split(y, 10))),
    "permutation_test": partial(pss.permutation_test, reps=99),
    "stability": partial(pss.stability, reps=2),
}
OF_NEW_ROWS = {
    "p_value": pss.Fit.p_value,
    "anomaly_score": pss.Fit.anomaly_score,
    "transform": lambda fit, rows: fit.transform(rows, "contrast"),
    "remove_shared": pss.Fit.remove_shared,
    "log_prob": lambda fit, rows: fit.covariance.log_prob(rows),
    "whiten": lambda fit, rows: fit.covariance.whiten(rows),
    "sample": lambda fit, rows: fit.covariance.sample(len(rows)),
}
CALLS = {
    f"{name}, {size}": make(function, size)
    for make, functions in [(of_tables, OF_TABLES), (of_new_rows, OF_NEW_ROWS)]
    for name, function in functions.items()
    for size in ("features", "rows")
} | {
    "fit, backgrounds": several_backgrounds,
    "fit, members": partial(many_members, function=lambda x, y: partial(adaptive, x, y)),
    "stack, members": partial(many_members, function=lambda x, y: partial(pss.stack, [pss.fit(one, y) for one in x])),
    "Population, features": population,
}


def test_every_call_has_a_guard():
    assert set(CALLS) == set(GROWTH)


@pytest.mark.parametrize("name", CALLS)
def test_ten_times_one_size(timed, measured, name):
    small, large = CALLS[name](1), CALLS[name](10)
    assert isinstance(timed(name, "large", large, 2, False, {"small": small}), type(timed.results["small"]))
    measured[f"{name}: small bytes"], measured[f"{name}: large bytes"] = peak_bytes(small), peak_bytes(large)
