"""Streams and prepared backgrounds give the in-memory answer."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pss
from pss._steps import spectrum
from tests.backends import close
from tests.data import pair, peak_bytes

x, y = pair(1)
EXPECTED = pss.fit(x, y).covariance.dense()


def gathered(rows, size=7, convert=np.asarray):
    return pss.Moments.from_batches(convert(rows[start : start + size]) for start in range(0, len(rows), size))


@pytest.mark.parametrize("center", [True, False])
def test_either_side_on_every_backend(backend, center):
    fit = pss.fit(gathered(x, 10, backend.array), gathered(y, 10, backend.array), center=center)
    expected = pss.fit(x, y, center=center)
    backend.check(fit.covariance.dense(), expected.covariance.dense())
    backend.check(fit.background_covariance.mean, expected.background_covariance.mean)


def test_the_adaptive_method_takes_a_stream_of_any_length():
    expected = pss.fit(x, y, method="adaptive")
    fit = pss.fit(gathered(x), gathered(y), method="adaptive")
    close(fit.covariance.dense(), expected.covariance.dense())
    close(fit.background_covariance.dense(), expected.background_covariance.dense())
    for long in (y, pair(1, n_y=2500)[1]):
        streamed, whole = (pss.fit(rows, x, method="adaptive") for rows in (gathered(long, 70), long))
        close(streamed.covariance.dense(), whole.covariance.dense())
        close(streamed.p_value(y + 0.1), whole.p_value(y + 0.1))
    with pytest.raises(ValueError, match="needs some of the target's rows"):
        pss.fit(pss.Moments.from_covariance(np.cov(y.T), 90), x, method="adaptive")


def test_updates_and_merges_from_threads_keep_every_row():
    moments, rows = pss.Moments(), pair(1, p=200, n_y=300)[1]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: moments.update(rows) if i % 2 else moments.merge(gathered(rows, 300)), range(60)))
    copied = pickle.loads(pickle.dumps(moments)).update(rows)
    assert (moments.n, copied.n) == (18_000, 18_300)
    close(pss.fit(moments, ranks=(2, None)).covariance.mean, rows.mean(axis=0))


@pytest.mark.parametrize("cuts", [(0, 90), (20, 30), (10, 80), (65, 70)])
def test_merged_shards(cuts):
    shards = [gathered(part) for part in np.split(y, cuts)]
    sizes, merged = [shard.n for shard in shards], pss.Moments()
    for shard in shards:
        merged.merge(shard)
    close(pss.fit(x, merged).covariance.dense(), EXPECTED)
    assert [shard.n for shard in shards] == sizes


def test_from_covariance():
    close(pss.fit(*(pss.Moments.from_covariance(np.cov(a.T), len(a)) for a in (x, y))).covariance.dense(), EXPECTED)
    moments = pss.Moments.from_covariance(np.cov(y[:70].T), 70, mean=y[:70].mean(axis=0)).update(y[70:])
    close(pss.fit(x, moments).covariance.dense(), EXPECTED)
    for matrix, message in [(x, "square"), (np.triu(EXPECTED), "not symmetric"), (-EXPECTED, "negative eigenvalue")]:
        with pytest.raises(ValueError, match=message):
            pss.Moments.from_covariance(matrix, 50)
    with pytest.raises(ValueError, match="without a mean"):
        pss.Moments.from_covariance(EXPECTED, 50).update(y)


def test_large_means_in_float32():
    rows = (pair(1, n_y=20_000)[1] + 1e4).astype(np.float32)
    fit = pss.fit(x.astype(np.float32), gathered(rows, 100))
    close(fit.background_covariance.dense(), pss.fit(x, rows.astype(float)).background_covariance.dense(), 1e-4)


@pytest.mark.parametrize("seen", [10, 55, 70])
def test_a_rejected_batch_changes_nothing(seen):
    moments = gathered(y[:seen])
    for batch in (np.full((9, 60), np.nan), np.full((90, 60), np.inf), y[:, :5], y[0], y + 1j):
        with pytest.raises((ValueError, TypeError), match="batch"):
            moments.update(batch)
    close(pss.fit(x, moments.update(y[seen:])).covariance.dense(), EXPECTED)


def test_a_reused_buffer_is_not_kept():
    moments, buffer = pss.Moments(), np.empty((10, 60))
    for start in range(0, 40, 10):
        buffer[:] = x[start : start + 10]
        moments.update(buffer)
    close(pss.fit(copy.deepcopy(moments), y).covariance.dense(), EXPECTED)


def test_stream_errors_and_progress(capsys):
    with pytest.raises(ValueError, match="In batch 1: batch holds NaN"):
        pss.Moments.from_batches([y, y * np.nan], progress=True)
    assert "batch" in capsys.readouterr().err
    with pytest.raises(ValueError, match="key="):
        pss.Moments.from_batches([{"a": x, "b": y}])
    with pytest.raises(ValueError, match="background is a Moments with no rows"):
        pss.fit(x, pss.Moments())


def test_memory_is_flat():
    few, many = (peak_bytes(lambda n=n: pss.Moments.from_batches(y for _ in range(n))) for n in (10, 1000))
    assert many < 1.5 * few
    wide = np.ones((5, 50_000))
    assert peak_bytes(lambda: pss.Moments().update(wide).update(wide)) < 5 * wide.nbytes


@pytest.mark.parametrize("convert", [np.asarray, gathered])
def test_a_prepared_background_is_not_decomposed_again(method, convert, monkeypatch):
    expected, prepared = pss.fit(x, y, method=method), pss.prepare(convert(y), method=method)
    inputs, solve = [], spectrum.eigenpairs
    monkeypatch.setattr(
        spectrum, "eigenpairs", lambda matrix, request: inputs.append(len(matrix)) or solve(matrix, request)
    )
    fit = pss.fit(x, prepared, method=method)
    assert 60 not in inputs
    pss.fit(x, convert(y), method=method)
    assert 60 in inputs
    close(fit.covariance.dense(), expected.covariance.dense())
    close(fit.background_covariance.dense(), expected.background_covariance.dense())


def test_a_prepared_background_refuses_other_settings():
    for options, message in [
        ({"center": False}, "center=True"),
        ({"method": "adaptive"}, "method="),
        ({"ranks": (2, 2)}, "fixed"),
    ]:
        with pytest.raises(ValueError, match=message):
            pss.fit(x, pss.prepare(y), **options)
