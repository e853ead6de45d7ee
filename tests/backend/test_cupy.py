"""CuPy on two devices, with its launches and copies counted. It runs under `hostcupy`, and is skipped elsewhere."""

import numpy as np
import pytest
from scipy import sparse

import pss
from pss._backend.counters import Counters
from pss._backend.linalg import linalg
from pss.simulate import draw, paper_design, run
from tests.backends import Extra, close
from tests.data import pair

hostcupy, cupy = pytest.importorskip("hostcupy"), pytest.importorskip("cupy")
x, y = pair(1)
DESIGN = paper_design("top", 60)


def on(device, array):
    with cupy.cuda.Device(device):
        return cupy.asarray(array)


def counted(call):
    call()
    hostcupy.reset()
    call()
    return hostcupy.counts.copy()


def test_every_entry_point_and_result_works_on_the_other_device(method, tmp_path):
    def results(put):
        a, b, gapped = put(x), put(y), put(np.where(np.eye(40, 60), np.nan, x))
        streamed = pss.Moments().update(b[:70]).merge(pss.Moments().update(b[70:]))
        fit = pss.fit(a, pss.prepare(streamed, method=method), method=method)
        covariance, batch = fit.covariance, pss.fit(a, b, method=method, weights=np.tri(2, 40, 30))
        pss.save(fit, tmp_path / "fit.npz")
        assert "shared rank" in fit.summary()
        assert fit.top_features("contrast")
        yield from (
            covariance.logdet(),
            covariance.diagonal(),
            covariance.precision(),
            covariance @ a[0],
            a @ covariance,
        )
        yield from (
            covariance.solve(b.T),
            covariance.log_prob(a[0]),
            covariance.whiten(a),
            fit.transform(a, "contrast"),
        )
        yield from (
            covariance.min_variance_weights(),
            covariance.mahalanobis(x.tolist()),
            batch[[1]].covariance.logdet(),
        )
        yield from (pss.estimate_rank(a).noise, pss.fit(gapped, b, missing="estimate").covariance.log_prob(gapped))
        yield from (pss.rmt.phi(fit.target_spikes, 0.5), pss.rmt.optimal_weight(fit.target_spikes, [9, 8, 7, 6], 1, 2))
        yield from (*fit.variances("contrast"), fit.remove_shared(b), (2 * covariance).diagonal())
        yield pss.permutation_test(a, b, reps=19).null
        yield pss.fit(pss.Moments.from_covariance(put(np.cov(y.T)), 90, mean=b[0])).covariance.diagonal()
        yield from [fit.p_value(), fit.anomaly_score(b)] if method == "adaptive" else []

    for actual, expected in zip(results(lambda array: on(1, array)), results(np.asarray), strict=True):
        assert (actual.device.id, cupy.cuda.Device().id) == (1, 0)
        close(actual, expected, 1e-6)
    assert pss.load(tmp_path / "fit.npz", backend="cupy", device="cuda:1").covariance.sample(3).device.id == 1


def test_simulations_run_on_the_device_that_is_named():
    sample = draw(DESIGN, backend="cupy", device="cuda:1")
    assert {sample.target.device.id, sample.truth.shared_basis.device.id} == {1}
    tables = [run(DESIGN, 2, backend="cupy", device=device) for device in ("cuda:0", "cuda:1")]
    close(*(table["covariance_error"] for table in tables))


def test_two_devices_get_our_own_message():
    fit = pss.fit(on(0, x), on(0, y))
    for call in (lambda: pss.fit(on(0, x), on(1, y)), lambda: fit.transform(on(1, x))):
        with pytest.raises(ValueError, match=r"is on the device.*Move"):
            call()


@pytest.mark.parametrize(("name", "launches", "reads"), [("paper", 1200, 3), ("adaptive", 4000, 4)])
def test_launches_and_reads(name, launches, reads):
    a, b, _ = draw(paper_design("top", 200), reps=6, backend="cupy")
    single = counted(lambda: pss.fit(a[0], b[0], method=name))
    assert single["launches"] <= launches
    assert single["d2h"] <= reads
    one, batch = (counted(lambda i=i: pss.fit(a[i], b[i], method=name, max_rank=16)) for i in (0, slice(None)))
    # The calls are the same, but CuPy's own stacked product copies a transposed factor.
    assert batch["launches"] <= min(1.1 * one["launches"], launches)
    a, b = cupy.tile(a, (3, 1, 1)), cupy.tile(b, (3, 1, 1))
    assert counted(lambda: pss.fit(a, b, method=name, max_rank=16))["launches"] <= batch["launches"]
    assert batch["d2h"] <= one["d2h"]


@pytest.mark.parametrize("engine", ["direct", "spectral"])
def test_calls_do_not_grow_with_the_replications(engine):
    few, many = (counted(lambda n=n: run(DESIGN, n, engine=engine, backend="cupy", chunk_size=n)) for n in (4, 40))
    assert few["launches"]
    for key in ("launches", "rng_calls", "h2d", "d2h"):
        assert many[key] <= few[key]


def test_the_kernel_draws_what_the_formula_does():
    ours, formula = (Counters(5, [1379, 28496], like) for like in (cupy.empty(0), np.empty(0)))
    close(ours.normal((50,)), formula.normal((50,)), 1e-12)
    close(ours.gamma(cupy.asarray([0.5, 9.0])), formula.gamma(np.array([0.5, 9.0])), 1e-12)


@pytest.mark.parametrize("shape", [(8, 8), (3, 8, 8)])
def test_a_failure_of_the_eigensolver_is_an_error(shape):
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        linalg("eigh", cupy.full(shape, np.nan))


@pytest.mark.parametrize("batch", [False, True])
def test_a_solver_that_stops_early_inside_a_fit_is_an_error(monkeypatch, batch):
    def unrotated(matrix):
        return cupy.sort(cupy.diagonal(matrix, 0, -2, -1)), cupy.eye(matrix.shape[-1]) + 0 * matrix

    monkeypatch.setattr("array_api_compat.cupy.linalg.eigh", unrotated)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        pss.fit(on(1, x[None] if batch else x), on(1, y))


def test_an_error_after_a_decomposition_on_the_other_device_keeps_its_message():
    with pytest.raises(ValueError, match="needs some of the target's rows"):
        pss.fit(pss.Moments.from_covariance(on(1, np.cov(x.T)), 40), on(1, y), method="adaptive")


@pytest.mark.parametrize(
    ("shape", "calls", "batched"), [((1, 40), 1, False), ((2, 300), 2, False), ((3000, 2), 2, True)]
)
def test_the_eigensolvers_route_follows_the_size(shape, calls, batched):
    hostcupy.reset()
    values = linalg("eigvalsh", cupy.ones((*shape, shape[1])))
    close(values[:, -1], np.full(shape[0], float(shape[1])))
    assert sum(hostcupy.eigh_calls.values()) == calls
    assert {"Batched" in routine for routine, _, _ in hostcupy.eigh_calls} == {batched}


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_matrices(method, layout, monkeypatch):
    from cupyx.scipy import sparse as on_gpu

    monkeypatch.setattr("cupyx.cusparse.MatDescriptor.create", lambda: None)  # all that they need of cuSPARSE

    def moved(rows):
        host = getattr(sparse, f"{layout}_matrix")(rows)
        with cupy.cuda.Device(1):
            parts = tuple(map(cupy.asarray, (host.data, host.indices, host.indptr)))
            return getattr(on_gpu, f"{layout}_matrix")(parts, shape=host.shape)

    a, b = (np.where(np.abs(rows) > 1, rows, 0) for rows in (x, y))
    fit, expected = pss.fit(moved(a), moved(b), method=method), pss.fit(a, b, method=method)
    close(fit.covariance.mahalanobis(moved(b)), expected.covariance.mahalanobis(b), 1e-7)


def test_anndata_that_holds_a_cupy_array():
    cells = Extra("anndata").AnnData(cupy.asarray(x))
    close(pss.fit(cells, cupy.asarray(y)).transform(cells), pss.fit(x, y).transform(x))


def test_views_of_such_an_anndata():
    cells, own = Extra("anndata").AnnData(cupy.asarray(np.vstack([x, y]))), np.arange(130) < 40
    assert isinstance(pss.fit(cells[own], cells[~own]).shared_basis, cupy.ndarray)
