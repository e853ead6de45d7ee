"""`pss.fit` against the literal transcription of the paper."""

import numpy as np
import pytest

import pss
from pss._backend.arrays import to_numpy
from tests.backends import BACKENDS, close
from tests.data import pair
from tests.methods.paper import oracle

NUMPY = BACKENDS[0]


def assert_agrees(backend, x, y, **options):
    fit, expected = pss.fit(backend.array(x), backend.array(y), **options), oracle.fit(x, y, **options)
    for name, side, psi in zip(
        ("target", "background"), (expected.target, expected.background), expected.index_sets, strict=True
    ):
        backend.check(getattr(fit, f"{name}_rank"), side.rank)
        backend.check(getattr(fit, f"{name}_noise"), side.noise)
        backend.check(getattr(fit, f"{name}_spikes"), side.spikes * side.noise)
        backend.check(getattr(fit, f"{name}_shared"), np.isin(np.arange(side.rank), psi))
    for name in ("shared_rank", "cosines", "cutoff", "alpha", "converged"):
        backend.check(getattr(fit, name), getattr(expected, name))
    backend.check(fit.status, 0)
    backend.check(fit.covariance.dense(), expected.covariance)
    backend.check(fit.background_covariance.dense(), expected.background_covariance)
    shared = to_numpy(fit.shared_basis)  # on a GPU, JAX would form this product in TF32
    close(shared @ shared.T, expected.shared, backend.tolerance)
    for basis, vectors in [
        (fit.distinct_basis, expected.distinct),
        (fit.background_distinct_basis, expected.background_distinct),
    ]:
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
        backend.check(basis, vectors * np.sign(largest), slack=10)
    return fit


@pytest.mark.parametrize(
    "case",
    [{}, {"n_x": 150, "n_y": 60}, {"shared": 0}, {"shared": 3, "distinct": (0, 0)}],
    ids=["wide and tall", "tall and square", "nothing shared", "all shared"],
)
def test_every_backend(backend, case):
    assert_agrees(backend, *pair(1, **case))


OPTIONS = [
    {"center": False},
    {"ranks": (3, None)},
    {"ranks": (4, 2), "noise": (4.0, 0.25)},
    {"noise": (None, 0.3)},
    {"shared_rank": 3},
    {"shared_rank": 0},
    {"alpha": 0.01},
    {"alpha": 0.9},
    {"margin": 0.1},
    {"margin": "root_n"},
    {"spikes": "debiased"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("place", [b for b in BACKENDS if b.library != "jax"], ids=lambda b: b.name)
def test_options(place, options):
    assert_agrees(place, *pair(1), **options)


@pytest.mark.parametrize("name", ["top", "mixed", "mixed_overlap", "model_1", "nothing_shared"])
def test_weak_spikes_of_the_papers_designs(name):
    sample = pss.simulate.draw(pss.simulate.paper_design(name, p=120), reps=25)
    for x, y in zip(sample.target, sample.background, strict=True):
        assert_agrees(NUMPY, x, y)


def test_a_cycle_is_reported():
    design = pss.simulate.paper_design("mixed_overlap", p=100, distinct_cosines=(0.9, 0.8, 0.7, 0.6))
    cycled = np.flatnonzero(~pss.simulate.run(design, 600)["converged"])
    sample = pss.simulate.draw(design, reps=cycled[0] + 1)
    fit = assert_agrees(NUMPY, sample.target[-1], sample.background[-1], center=False)
    assert not fit.converged
    assert "cycled" in fit.summary()


def test_pure_noise(backend):
    rng = np.random.default_rng(0)
    fit = assert_agrees(backend, rng.standard_normal((40, 60)), rng.standard_normal((90, 60)))
    assert fit.shared_basis.shape == fit.distinct_basis.shape == (60, 0)


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_alpha_at_its_ends_is_the_limit(alpha):
    x, y = pair(1)
    near = oracle.fit(x, y, alpha=abs(alpha - 1e-6))
    close(pss.fit(x, y, alpha=alpha).covariance.dense(), near.covariance, 1e-5)


def test_bootstrap_margin_is_the_cutoffs_deviation():
    x, y = pair(1, strength=3)
    plain, fit = oracle.fit(x, y), pss.fit(x, y, margin="bootstrap")
    rng, cutoffs = np.random.default_rng(5), 1
    for side, psi in zip((plain.target, plain.background), plain.index_sets, strict=True):
        spike, c = side.spikes[max(psi)], 60 / side.n
        deviation = np.sqrt(2 * spike**2 * (1 - c / (spike - 1) ** 2) / side.n)
        drawn = rng.normal(spike + c * spike / (spike - 1), deviation, 20_000)
        cutoffs = cutoffs * oracle.phi(oracle.debias(np.maximum(drawn, (1.001 + c**0.5) ** 2), c), c)
    assert fit.shared_rank == plain.shared_rank
    assert plain.cutoff - fit.cutoff == pytest.approx(cutoffs.std(), rel=0.1)
    assert fit.cutoff == pss.fit(x, y, margin="bootstrap").cutoff != pss.fit(x, y, margin="bootstrap", seed=1).cutoff


def test_given_ranks_under_the_edge_stay_out_of_the_search():
    x, y = pair(1)
    with pytest.warns(UserWarning, match="target's given rank includes spikes at or under the bulk edge"):
        fit = pss.fit(x, y, ranks=(8, None))
    assert (fit.target_rank, fit.shared_rank, fit.distinct_basis.shape[1]) == (8, 2, 6)
    close(fit.cutoff, pss.fit(x, y).cutoff)
