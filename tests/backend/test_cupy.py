"""CuPy, on a GPU or under `hostcupy`. Only that emulator counts launches and copies."""

import importlib.util

import numpy as np
import pytest
from scipy import sparse

import pss
from pss._backend.counters import Counters
from pss._backend.linalg import linalg
from pss._cli import fit_checks, main
from pss.simulate import _schedule, draw, paper_design, run
from pss.simulate._chunk import run_chunk
from tests.backends import BACKENDS, Extra, close
from tests.data import decaying_pair, pair

if not any(backend.library == "cupy" for backend in BACKENDS):
    pytest.skip("needs CuPy and a device", allow_module_level=True)
hostcupy, cupy = Extra("hostcupy"), Extra("cupy")
EMULATED = importlib.util.find_spec("hostcupy") is not None
needs_counts = pytest.mark.skipif(not EMULATED, reason="only hostcupy counts")
LAST = cupy.cuda.runtime.getDeviceCount() - 1  # not the current device, if there are several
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


def test_the_check_agrees(monkeypatch, capsys):
    if EMULATED:  # its random numbers are slow
        monkeypatch.setattr(fit_checks, "_ENGINE_REPS", 12)
    assert main(["check", "--backend", "cupy"]) == 0
    assert "all 24 agree" in capsys.readouterr().out


def test_every_entry_point_and_result_works_on_the_last_device(method, tmp_path):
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

    for actual, expected in zip(results(lambda array: on(LAST, array)), results(np.asarray), strict=True):
        assert (actual.device.id, cupy.cuda.Device().id) == (LAST, 0)
        close(actual, expected, 1e-6)
    assert pss.load(tmp_path / "fit.npz", backend="cupy", device=f"cuda:{LAST}").covariance.sample(3).device.id == LAST


def test_simulations_run_on_the_device_that_is_named():
    sample = draw(DESIGN, backend="cupy", device=f"cuda:{LAST}")
    assert {sample.target.device.id, sample.truth.shared_basis.device.id} == {LAST}
    tables = [run(DESIGN, 2, backend="cupy", device=device) for device in ("cuda:0", f"cuda:{LAST}")]
    close(*(table["covariance_error"] for table in tables))


@pytest.mark.skipif(LAST == 0, reason="needs two devices")
def test_two_devices_get_our_own_message():
    fit = pss.fit(on(0, x), on(0, y))
    for call in (lambda: pss.fit(on(0, x), on(LAST, y)), lambda: fit.transform(on(LAST, x))):
        with pytest.raises(ValueError, match=r"is on the device.*Move"):
            call()


@needs_counts
@pytest.mark.parametrize(("name", "launches", "reads"), [("paper", 1200, 4), ("adaptive", 4000, 7)])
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


@needs_counts
@pytest.mark.parametrize("engine", ["direct", "spectral"])
def test_calls_do_not_grow_with_the_replications(engine):
    few, many = (counted(lambda n=n: run(DESIGN, n, engine=engine, backend="cupy", chunk_size=n)) for n in (4, 40))
    assert few["launches"]
    for key in ("launches", "rng_calls", "h2d", "d2h"):
        assert many[key] <= few[key]


@needs_counts
def test_the_spectral_engine_decomposes_a_chunk_at_once_at_every_size():
    """At p = 1000 its band matrix has side 276, which CuPy would decompose one at a time."""
    design = paper_design("top", 1000)
    few, many = (counted(lambda n=n: run(design, n, engine="spectral", backend="cupy")) for n in (2, 6))
    assert many["eigh_calls"] == few["eigh_calls"]


@needs_counts
@pytest.mark.parametrize("engine", ["direct", "spectral"])
def test_a_default_chunk_fills_the_free_memory_but_no_more(monkeypatch, method, engine):
    if (method, engine) == ("adaptive", "spectral"):
        pytest.skip("the spectral engine serves the paper's method")
    free, chunks = 2**27, []
    monkeypatch.setattr(_schedule, "free_memory", lambda like: free)
    monkeypatch.setattr(_schedule, "run_chunk", lambda job, some: chunks.append(len(some)) or run_chunk(job, some))
    cupy.get_default_memory_pool().free_all_blocks()
    hostcupy.reset()
    before = hostcupy.counts["device_bytes"]
    run(DESIGN, 4, engine=engine, backend="cupy", method=method)
    assert chunks == [4]
    assert hostcupy.counts["peak_device_bytes"] - before < free
    free = 1
    run(DESIGN, 2, engine=engine, backend="cupy", method=method)
    assert chunks == [4, 1, 1]


def test_no_large_matrix_goes_to_an_lu_factorisation(monkeypatch):
    """The batched LU takes seconds on one large matrix (cupy#2735)."""
    for name in ("inv", "solve", "slogdet"):
        monkeypatch.delattr(f"array_api_compat.cupy.linalg.{name}")
    target, background, _ = decaying_pair()
    target[0, :5] = np.nan
    ours, expected = (
        pss.estimate_covariance(put(target), put(background), method="adaptive", missing="estimate").log_prob(
            put(target)
        )
        for put in (cupy.asarray, np.asarray)
    )
    close(ours, expected, 1e-6)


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
        pss.fit(on(LAST, x[None] if batch else x), on(LAST, y))


def test_an_error_after_a_decomposition_on_the_last_device_keeps_its_message():
    with pytest.raises(ValueError, match="needs some of the target's rows"):
        pss.fit(pss.Moments.from_covariance(on(LAST, np.cov(x.T)), 40), on(LAST, y), method="adaptive")


@needs_counts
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

    if EMULATED:
        monkeypatch.setattr("cupyx.cusparse.MatDescriptor.create", lambda: None)  # all that they need of cuSPARSE

    def moved(rows):
        host = getattr(sparse, f"{layout}_matrix")(rows)
        with cupy.cuda.Device(LAST):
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
