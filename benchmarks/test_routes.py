"""Each route to eigenpairs, beside the same call with that route struck from the table."""

from functools import partial
from unittest import mock

import pytest

import pss
from benchmarks.cases import main_design
from pss._eigen import routes
from pss.simulate import paper_design, run
from tests.backends import close
from tests.data import sparse_counts

pytestmark = pytest.mark.filterwarnings("ignore::pss.FitWarning")


def without(name, call):
    with mock.patch.object(routes, "ROUTES", [route for route in routes.ROUTES if route.name != name]):
        return call()


def with_limit(name, call):
    """Raise the side at which a route starts. The caller then forms the matrix that the route did without."""
    with mock.patch.object(routes, name, 10**9):
        return call()


def test_tridiagonal(timed):
    fit = partial(pss.fit, *main_design(1000, 250, 1000))
    ours = timed("tridiagonal", "with", fit, 5, False, {"without": partial(without, "tridiagonal", fit)})
    close(ours.cosines, timed.results["without"].cosines)


@pytest.mark.full
def test_block_lanczos(timed):
    fit = partial(pss.fit, *main_design(4000, 1000, 4000))
    ours = timed("block Lanczos", "with", fit, 2, False, {"without": partial(without, "block Lanczos", fit)})
    close(ours.cosines, timed.results["without"].cosines, 1e-3)


@pytest.mark.full
def test_matrix_free_lanczos(timed):
    fit = partial(pss.fit, sparse_counts(5000, 5000, density=0.042, programs=60), max_rank=50)
    ours = timed("matrix-free Lanczos", "with", fit, 1, False, {"without": partial(fit, solver="exact")})
    close(ours.target_eigenvalues[:10], timed.results["without"].target_eigenvalues[:10], 1e-5)


@pytest.mark.full
def test_subspace_iteration(timed):
    fit = partial(pss.fit, *main_design(2000, 500, 2000), method="adaptive")
    ours = timed(
        "subspace iteration", "with", fit, 3, False, {"without": partial(with_limit, "_SMALLEST_APPROXIMATED", fit)}
    )
    assert ours.shared_rank == timed.results["without"].shared_rank


def test_rational_krylov(timed):
    sweep = partial(run, paper_design("top", 1_000_000), 2, engine="spectral")
    beside = {"without": partial(with_limit, "_LARGEST_DENSE_BAND", sweep)}
    ours = timed("rational Krylov", "with", sweep, 2, False, beside)
    close(ours["covariance_error"], timed.results["without"]["covariance_error"], 0.02)
