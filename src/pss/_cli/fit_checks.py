"""The library's uses, run on the device and on NumPy with the same data. They share shapes, so JAX compiles less."""

import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pss._backend.arrays import AnyArray, Array, backend_name, device_of, item_bytes, on_device_of, to_device, to_numpy
from pss._backend.sparse import CuPyRows
from pss._cli.comparison import Comparison
from pss._core.fitting import estimate_covariance, fit
from pss._core.prepared import prepare
from pss._inference.permutation import permutation_test
from pss._input.block_matrices import SparseMatrix
from pss._input.moments import Moments
from pss._result.fit import Fit
from pss.simulate import draw, paper_design, run

_STANDARD_ERRORS = 4.5
_ENGINE_REPS = 200
_ENGINE_COLUMNS = ("target_rank", "background_rank", "shared_rank", "alpha", "cosine_0", "covariance_error")
_BATCH = 4


def fit_checks(like: Array) -> Iterator[Comparison]:
    """Yield the comparisons that apply to the backend of `like`, the most basic first."""
    limit, backend = 1e-6 if item_bytes(like) == 8 else 5e-3, backend_name(like)
    yield Comparison("paper fit", partial(_fit, spiked_data), limit)
    yield Comparison("adaptive fit, not spiked", partial(_fit, _slowly_decaying_data, method="adaptive"), limit)
    yield Comparison("adaptive fit, spiked", partial(_fit, spiked_data, method="adaptive"), limit)
    yield Comparison("scoring", _scores, limit)
    yield Comparison("paper batch", partial(_fit, partial(spiked_data, reps=_BATCH)), limit)
    yield Comparison("adaptive batch", _windows, limit)
    yield Comparison("streams", _streams, limit)
    if backend != "jax":  # which has no sparse input
        yield Comparison("sparse rows", partial(_sparse_fits, "csr"), limit, partial(_sparse_fits, "dense"))
    if backend == "torch":
        yield Comparison("sparse rows, COO", partial(_sparse_fits, "coo"), limit, partial(_sparse_fits, "dense"))
        yield Comparison("Torch modules", _modules, limit)
    yield Comparison("missing values", _missing_values, limit)
    yield Comparison("permutation test", _permutations, limit)
    iterative = partial(_fit, partial(spiked_data, p=800), solver="iterative", ranks=(5, 5), noise=(1, 1))
    yield Comparison("iterative solver", iterative, limit)


def engine_checks() -> Iterator[Comparison]:
    """Yield a comparison of each simulation engine. It is in distribution, since the generators differ."""
    for engine in ("direct", "gram", "spectral"):
        yield Comparison(f"{engine} engine (z)", partial(_table, engine), _STANDARD_ERRORS, difference=_largest_z_score)


@functools.cache
def spiked_data(p: int = 200, reps: int | None = None) -> tuple[np.ndarray, ...]:
    """Return a target and a background whose spikes are far enough apart that rounding cannot change a rank."""
    design = paper_design("model_3", p, target_spikes=(90, 70, 50, 35, 25), background_spikes=(80, 60, 45, 30, 20))
    return _rounded(*draw(design, reps)[:2])


@functools.cache
def _slowly_decaying_data() -> tuple[np.ndarray, ...]:
    """Return data for which the spiked model fails: eigenvalues that decay slowly, and unequal scales."""
    (n_target, p), n_background = spiked_data()[0].shape, len(spiked_data()[1])
    rng, n = np.random.default_rng(0), n_target + n_background
    loadings = rng.standard_normal((p, p)) * np.arange(1.0, p + 1)[:, None] ** -0.8
    scales = np.exp(0.5 * rng.standard_normal(p) + 0.2 * rng.standard_normal((n, 1)))
    rows = rng.standard_normal((n, p)) @ loadings + 0.2 * rng.standard_normal((n, p))
    return _rounded(*np.split(rows * scales, [n_target]))


def _rounded(*tables: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give both floating types the same numbers."""
    return tuple(table.astype(np.float32).astype(np.float64) for table in tables)


def _on_device(tables: Sequence[np.ndarray], like: Array) -> list[AnyArray]:
    return [to_device(table, like) for table in tables]


def _estimates(result: Fit) -> list[AnyArray]:
    """Return what a fit estimates, free of the signs of its vectors. A lost orthonormality shows in the projection."""
    basis = to_numpy(result.shared_basis)
    return [result.shared_rank, result.covariance.dense(), result.background_covariance.dense(), basis @ basis.mT]


def _fit(data: Callable[[], Sequence[np.ndarray]], like: Array, **options: Any) -> list[AnyArray]:
    return _estimates(fit(*_on_device(data(), like), **options))


def _scores(like: Array) -> list[AnyArray]:
    target, background = _on_device(_slowly_decaying_data(), like)
    result = fit(target, background, method="adaptive")
    covariance = result.covariance
    return [
        covariance.mahalanobis(background),
        covariance.log_prob(background),
        covariance.whiten(background),
        covariance.min_variance_weights(),
        result.anomaly_score(background),
    ]


def _windows(like: Array) -> list[AnyArray]:
    rows, background = _slowly_decaying_data()
    windows, background = _on_device([np.stack([rows[5 * i : 5 * i + 30] for i in range(_BATCH)]), background], like)
    covariance = estimate_covariance(windows, prepare(background, method="adaptive"), method="adaptive")
    return [covariance.dense(), covariance.logdet()]


def _streams(like: Array) -> list[AnyArray]:
    rows, background = spiked_data()
    target, first, second = _on_device([rows, *np.split(background, 2)], like)
    moments = Moments().update(first).merge(Moments().update(second))
    return [*_estimates(fit(target, moments)), estimate_covariance(target, moments, method="adaptive").dense()]


def _sparse_fits(layout: str, like: Array) -> list[AnyArray]:
    tables = [np.where(np.abs(table) > 1, table, 0.0) for table in spiked_data()]
    target, background = (_in_layout(table, layout, like) for table in tables)
    covariances = estimate_covariance(target, background), estimate_covariance(target, background, method="adaptive")
    return [x for covariance in covariances for x in (covariance.dense(), covariance.mahalanobis(background))]


def _in_layout(table: np.ndarray, layout: str, like: Array) -> Any:
    dense: AnyArray = to_device(table, like)
    if layout == "dense":
        return dense
    if backend_name(like) == "torch":
        return dense.to_sparse_csr() if layout == "csr" else dense.to_sparse_coo()
    if backend_name(like) == "numpy":
        return sparse.csr_array(dense)
    # Our own kernels multiply CuPy's sparse matrices, so the check does not depend on cuSPARSE either.
    host = sparse.csr_array(table)
    values, columns, starts = _on_device([host.data, host.indices, host.indptr], like)
    with on_device_of(like):
        return SparseMatrix(CuPyRows(values, columns, starts, host.shape))


def _modules(like: Array) -> list[AnyArray]:
    """Return the modules' outputs and a gradient; on NumPy, the same from the fit's own methods."""
    target, rows = _on_device(_slowly_decaying_data(), like)
    result = fit(target, rows, method="adaptive")
    covariance = result.covariance
    if backend_name(like) == "numpy":
        gradient = 2 * covariance.solve((rows - covariance.mean).T).T
        scores, white = result.transform(rows, "contrast"), covariance.whiten(rows)
        return [covariance.mahalanobis(rows), gradient, white, abs(scores), result.anomaly_score(rows)]
    modules = importlib.import_module("pss.torch")
    distances = modules.Mahalanobis(result)(rows.requires_grad_())
    (gradient,) = sys.modules["torch"].autograd.grad(distances.sum(), rows)
    scores, white = modules.Projection(result, "contrast")(rows), modules.Whitening(result)(rows)
    return [distances, gradient, white, abs(scores), modules.AnomalyScore(result)(rows)]


def _missing_values(like: Array) -> list[AnyArray]:
    rows, background = spiked_data()
    target, background = _on_device([np.where(np.eye(*rows.shape), np.nan, rows), background], like)
    covariance = estimate_covariance(target, background, missing="estimate")
    return [covariance.dense(), covariance.log_prob(target)]


def _permutations(like: Array) -> list[AnyArray]:
    target, background = _on_device(spiked_data(), like)
    test = permutation_test(target, background, reps=19)
    return [test.ratios, test.null]


def _table(engine: Any, like: Array) -> list[np.ndarray]:
    backend: Any = backend_name(like)
    device = f"cuda:{device_of(like).id}" if backend == "cupy" else device_of(like)
    settings = {"engine": engine, "backend": backend, "device": device, "dtype": f"float{8 * item_bytes(like)}"}
    table = run(paper_design("top", 200), _ENGINE_REPS, **settings)
    return [table[name].astype(float) for name in _ENGINE_COLUMNS]


def _largest_z_score(actual: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> float:
    """Return the largest difference between column means, in standard errors."""
    pairs = zip(actual, expected, strict=True)
    return float(np.max([abs(a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / len(a)) for a, b in pairs]))
