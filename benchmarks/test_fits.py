"""Whole fits beside the floor, the hand-written script and the peers."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from contrastive import CPCA
from generalized_contrastive_PCA import gcPCA
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA

import pss
from benchmarks.cases import decaying_data, finished, fitter, main_design, uneven_spiked_data
from benchmarks.ratios import BESIDE_THE_PAPER, GENES, LARGE, PEERS, SMALL, STOCKS, TINY, WIDE
from benchmarks.script import decompose, floor, script
from tests.backends import Backend, close
from tests.data import peak_bytes, sparse_counts
from tests.methods.paper import oracle

full = pytest.mark.full


def fitted(model, *data):
    model.fit(*data)
    return model


PEER_FITS = {
    "literal": lambda x, y: oracle.fit(x, y).covariance,
    "LedoitWolf": lambda x, y: LedoitWolf().fit(x).covariance_,
    "contrastive": lambda x, y: CPCA().fit_transform(x, y, alpha_selection="manual", alpha_value=1.0),
    "gcPCA": lambda x, y: fitted(gcPCA(), x, y).loadings_,
}


def data_for(case):
    return main_design(*map(int, case.split("x")), strength=20 if case in (WIDE, GENES) else 1)


def test_the_script_computes_the_same_estimate():
    noise, basis, strengths = script(*data_for(SMALL))
    close(noise * (np.eye(1000) + basis * strengths @ basis.T), pss.fit(*data_for(SMALL)).covariance.dense())


@pytest.mark.parametrize("name", ["paper", "adaptive"])
@pytest.mark.parametrize(
    ("case", "rounds"),
    [
        (TINY, 60),
        (STOCKS, 20),
        (SMALL, 8),
        (GENES, 5),
        pytest.param(LARGE, 2, marks=full),
        pytest.param(WIDE, 2, marks=full),
    ],
)
def test_numpy(timed, case, rounds, name):
    x, y = data_for(case)
    beside = {"floor": partial(floor, x, y)} | ({} if case in (WIDE, GENES) else {"script": partial(script, x, y)})
    beside = {} if name == "adaptive" and case in (LARGE, WIDE) else beside
    fit = timed(case, name, partial(pss.fit, x, y, method=name), rounds, warm=False, beside=beside)
    # With 30 rows the spikes inflate the paper's noise level by half, and the script's alike.
    expected = timed.results["script"][0] if name == "paper" and "script" in beside else 1
    assert fit.target_noise == pytest.approx(expected, abs=0.15)
    assert fit.shared_rank >= 3


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize(("case", "rounds"), [(TINY, 30), (STOCKS, 8), (SMALL, 3), (GENES, 3)])
def test_decaying_data(timed, case, rounds):
    """Here the spiked model does not hold, so the adaptive method takes all of its steps."""
    x, y = decaying_data(*map(int, case.split("x")))
    beside = {"paper, non-spiked data": partial(pss.fit, x, y)}
    fit = timed(case, "adaptive, non-spiked data", partial(pss.fit, x, y, method="adaptive"), rounds, False, beside)
    assert fit.blend[0] == 0


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize("case", BESIDE_THE_PAPER)
def test_the_adaptive_method_beside_the_papers(timed, case):
    call, data = {
        "wide covariance": (pss.estimate_covariance, lambda: decaying_data(20_000, 150, 400, row_spread=0)),
        "wide fit": (pss.fit, lambda: decaying_data(20_000, 150, 400, row_spread=0)),
        "uneven spiked fit": (pss.fit, lambda: uneven_spiked_data(50_000, 200, 600)),
        "small Torch fit": (pss.fit, lambda: map(Backend("torch", "torch").array, decaying_data(500, 63, 378, 0))),
    }[case]
    papers = partial(call, *data())
    result = timed(case, "adaptive", partial(papers, method="adaptive"), 4, False, {"paper": papers})
    assert np.isfinite(float(getattr(result, "covariance", result).logdet()))


def test_permutation_test(timed):
    x, y = data_for(SMALL)
    beside = {"paper": partial(pss.fit, x, y)}
    assert timed("999 shuffles", "test", partial(pss.permutation_test, x, y), 3, False, beside).p_values[0] == 0.001


def test_one_window_on_a_prepared_background(timed):
    x, y = decaying_data(438, 63, 378)
    ours, papers = (partial(pss.fit, x, pss.prepare(y, method=name), method=name) for name in ("adaptive", "paper"))
    assert timed("prepared", "adaptive", ours, 8, False, {"paper": papers}).blend[0] == 0


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize(
    ("case", "name"),
    [("small sparse", "paper"), *(pytest.param("sparse", name, marks=full) for name in ("paper", "adaptive"))],
)
def test_sparse(timed, measured, case, name):
    sizes, p = ((2000, 20_000), 15_000) if case == "sparse" else ((2100, 5000), 5000)
    data = [sparse_counts(n, p, seed=n, density=0.042, programs=60) for n in sizes]
    fit, beside = partial(pss.fit, *data, method=name, max_rank=50), {"PCA": lambda: [PCA(50).fit(x) for x in data]}
    result = timed(case, name, fit, 1 if case == "sparse" else 2, False, beside)
    if name == "paper":
        k = 40 if case == "sparse" else 20  # the small case has only 22 spikes, and its bulk is an estimate
        close(result.background_eigenvalues[:k], timed.results["PCA"][1].explained_variance_[:k], 1e-5)
    assert result.background_rank == (50 if case == "sparse" else 22)
    if case == "sparse":
        measured[f"sparse: {name} bytes"] = peak_bytes(fit)
        measured["sparse: input bytes"] = sum(x.data.nbytes + x.indices.nbytes for x in data)


@full
@pytest.mark.filterwarnings("ignore::pss.FitWarning")
def test_ten_times_the_stored_entries(timed):
    small, large = (
        partial(pss.fit, sparse_counts(20_000, 15_000, density=density, programs=60), max_rank=50)
        for density in (0.004, 0.042)
    )
    assert timed("ten times the entries", "large", large, 1, False, {"small": small}).target_rank == 50


@pytest.mark.parametrize("name", ["paper", "adaptive"])
def test_the_first_jax_fit(measured, request, name):
    """In a new process, beside the time that JAX takes to compile a short, plain function."""
    code = f"""
import time, jax, pss
x, y, _ = pss.simulate.draw(pss.simulate.paper_design("top", 200))
x, y, seconds = jax.numpy.asarray(x), jax.numpy.asarray(y), []
plain = lambda: jax.jit(lambda a: jax.numpy.linalg.eigh(a @ a.T)[1].sort().cumsum())(x)
for call in [*[plain] * 4, lambda: pss.fit(x, y, method="{name}").covariance.basis]:
    start = time.perf_counter()
    call().block_until_ready()
    seconds.append(time.perf_counter() - start)
print(min(seconds[:-1]), seconds[-1])
"""
    plain, ours = map(
        float, subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split()
    )
    measured["first JAX fit: a plain compilation"] = plain
    measured[f"first JAX fit: {name}"] = ours * request.config.getoption("slow_down")
    assert ours > plain


@full
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("case", [SMALL, LARGE])
def test_peer(timed, case, name):
    result = timed(case, name, partial(PEER_FITS[name], *data_for(case)), 3 if case == SMALL else 1, False)
    assert np.isfinite(result).all()
    assert np.ptp(np.real(result)) > 0


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize(("case", "rounds"), [(SMALL, 8), pytest.param(LARGE, 2, marks=full)])
def test_other_libraries(timed, case, rounds, library):
    x, y = map(Backend(library, library).array, data_for(case))
    heavy = jax.jit(decompose, static_argnums=1) if library == "jax" else decompose
    beside = {f"{library} script": finished(script, x, y, decompose=heavy)}
    fit = timed(case, f"{library} paper", finished(fitter(library), x, y), rounds, warm=False, beside=beside)
    assert float(fit.target_noise) == pytest.approx(1.02, abs=0.02)
    assert timed.results[f"{library} script"][0] == pytest.approx(1.02, abs=0.02)


@full
@pytest.mark.parametrize("size", ["p", "n"])
def test_ten_times_the_size(timed, measured, size):
    small, large = (
        partial(pss.fit, *(main_design(long, 250, 1000, 20) if size == "p" else main_design(500, long // 4, long)))
        for long in (10_000, 100_000)
    )
    assert timed(f"ten times {size}", "large", large, rounds=4, beside={"small": small}).shared_rank > 0
    assert timed.results["small"].shared_rank > 0
    measured[f"ten times {size}: small bytes"] = peak_bytes(small)
    measured[f"ten times {size}: large bytes"] = peak_bytes(large)


@full
def test_a_million_features_in_float32(timed, measured):
    case, (x, y) = "1000000x150x250 float32", main_design(1_000_000, 150, 250, 200, "float32")
    assert timed(case, "paper", lambda: pss.fit(x, y), rounds=2, warm=False).shared_rank > 0
    measured[f"{case}: extra bytes"] = peak_bytes(lambda: pss.fit(x, y))
    measured[f"{case}: input bytes"] = x.nbytes + y.nbytes
