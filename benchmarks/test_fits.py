"""Whole fits beside the floor, the hand-written script and the peers."""

from functools import partial

import jax
import numpy as np
import pytest
from contrastive import CPCA
from generalized_contrastive_PCA import gcPCA
from sklearn.covariance import LedoitWolf

import pss
from benchmarks.cases import finished, fitter, main_design
from benchmarks.ratios import LARGE, PEERS, SMALL, WIDE
from benchmarks.script import decompose, floor, script
from tests import oracle
from tests.backends import Backend, close
from tests.data import peak_bytes

PEER_FITS = {
    "literal": oracle.fit,
    "LedoitWolf": lambda x, y: LedoitWolf().fit(x),
    "contrastive": lambda x, y: CPCA().fit_transform(x, y, alpha_selection="manual", alpha_value=1.0),
    "gcPCA": lambda x, y: gcPCA().fit(x, y) or True,
}


def data_for(case):
    return main_design(*map(int, case.split("x")), strength=20 if case == WIDE else 1)


def test_the_script_computes_the_same_estimate():
    noise, basis, strengths = script(*data_for(SMALL))
    close(noise * (np.eye(1000) + basis * strengths @ basis.T), pss.fit(*data_for(SMALL)).covariance.dense())


@pytest.mark.parametrize(("case", "rounds"), [(SMALL, 20), (LARGE, 4), (WIDE, 3)])
def test_numpy(timed, case, rounds):
    x, y = data_for(case)
    beside = {"adaptive": partial(pss.fit, x, y, method="adaptive"), "floor": partial(floor, x, y)}
    beside |= {} if case == WIDE else {"script": partial(script, x, y)}
    assert timed(case, "paper", partial(pss.fit, x, y), rounds, warm=False, beside=beside).shared_rank >= 4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("case", [SMALL, LARGE])
def test_peer(timed, case, name):
    assert timed(case, name, partial(PEER_FITS[name], *data_for(case)), 3 if case == SMALL else 1, False) is not None


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize(("case", "rounds"), [(SMALL, 30), (LARGE, 3)])
def test_other_libraries(timed, case, rounds, library):
    x, y = map(Backend(library, library).array, data_for(case))
    heavy = jax.jit(decompose, static_argnums=1) if library == "jax" else decompose
    beside = {f"{library} script": finished(script, x, y, decompose=heavy)}
    fit = timed(case, f"{library} paper", finished(fitter(library), x, y), rounds, warm=False, beside=beside)
    assert float(fit.target_noise) == pytest.approx(1.02, abs=0.02)
    assert timed.results[f"{library} script"][0] == pytest.approx(1.02, abs=0.02)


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


def test_a_million_features_in_float32(timed, measured):
    case, (x, y) = "1000000x150x250 float32", main_design(1_000_000, 150, 250, 200, "float32")
    assert timed(case, "paper", lambda: pss.fit(x, y), rounds=2, warm=False).shared_rank > 0
    measured[f"{case}: extra bytes"] = peak_bytes(lambda: pss.fit(x, y))
    measured[f"{case}: input bytes"] = x.nbytes + y.nbytes
