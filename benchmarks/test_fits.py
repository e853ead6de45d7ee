"""Whole fits beside the floor, the hand-written script and the peers."""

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

CONTENDERS = {
    "floor": floor,
    "script": script,
    "paper": pss.fit,
    "adaptive": lambda x, y: pss.fit(x, y, method="adaptive"),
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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("case", "name"),
    [
        *((case, name) for case in (SMALL, LARGE) for name in CONTENDERS),
        *((WIDE, n) for n in ("floor", "paper", "adaptive")),
    ],
)
def test_numpy(timed, case, name):
    slow = name in PEERS or (case != SMALL and name in ("script", "adaptive"))
    rounds = 1 if name in PEERS else 2 if slow else 15 if case == SMALL else 4
    x, y = data_for(case)
    assert timed(case, name, lambda: CONTENDERS[name](x, y), rounds, warm=not slow) is not None


@pytest.mark.parametrize("name", ["script", "paper"])
@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("case", [SMALL, LARGE])
def test_other_libraries(timed, case, library, name):
    x, y = map(Backend(library, library).array, data_for(case))
    heavy = jax.jit(decompose, static_argnums=1) if library == "jax" else decompose
    call = finished(script, x, y, decompose=heavy) if name == "script" else finished(fitter(library), x, y)
    result = timed(case, f"{library} {name}", call, rounds=15 if case == SMALL else 2, warm=False)
    noise = result[0] if name == "script" else float(result.target_noise)
    assert noise == pytest.approx(1.02, abs=0.02)


@pytest.mark.parametrize("which", ["small", "large"])
@pytest.mark.parametrize("size", ["p", "n"])
def test_ten_times_the_size(timed, measured, size, which):
    long = 10_000 if which == "small" else 100_000
    x, y = main_design(long, 250, 1000, 20) if size == "p" else main_design(500, long // 4, long)
    assert timed(f"ten times {size}", which, lambda: pss.fit(x, y), rounds=4).shared_rank > 0
    measured[f"ten times {size}: {which} bytes"] = peak_bytes(lambda: pss.fit(x, y))


def test_a_million_features_in_float32(timed, measured):
    case, (x, y) = "1000000x150x250 float32", main_design(1_000_000, 150, 250, 200, "float32")
    assert timed(case, "paper", lambda: pss.fit(x, y), rounds=2, warm=False).shared_rank > 0
    measured[f"{case}: extra bytes"] = peak_bytes(lambda: pss.fit(x, y))
    measured[f"{case}: input bytes"] = x.nbytes + y.nbytes
