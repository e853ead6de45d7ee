"""`run` and `sweep`: replications as a table."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack, get_args

import numpy as np

from pss._backend.devices import BackendName, float_name
from pss._input.option_checks import one_of, whole_number
from pss._input.options import EstimatorOptions, require_valid_options
from pss._input.user_warnings import warn
from pss._result.messages import warn_of_status
from pss.simulate._design import Design
from pss.simulate._estimators import FIT_OPTIONS, UserEstimator, read_estimators
from pss.simulate._gram import gram_refusal
from pss.simulate._job import Job
from pss.simulate._measure import Measure, require_measure
from pss.simulate._population import Population, require_design
from pss.simulate._schedule import Execution, run_jobs
from pss.simulate._spectral import check_spectral
from pss.simulate._table import Columns, stack_tables

Engine = Literal["direct", "gram", "spectral"]

_SCALAR_FIELDS = ("p", "n_target", "n_background", "rotation", "tilt", "student_t", "autocorrelation")


def run(
    design: Design | Population,
    reps: int = 100,
    seed: int = 0,
    engine: Engine = "direct",
    backend: BackendName = "numpy",
    device: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    *,
    estimators: Mapping[str, EstimatorOptions | Mapping[str, Any] | UserEstimator] | None = None,
    measure: Measure | None = None,
    first: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = False,
    **fit_options: Unpack[EstimatorOptions],
) -> dict[str, np.ndarray]:
    """Draw, fit and score replications of a design.

    Replication i depends on the seed and i alone. Chunks, workers and resuming change nothing but the
    rounding of its floats.

    Parameters
    ----------
    design : Design or Population
    reps, seed : int
    engine : {"direct", "gram", "spectral"}
        The direct engine draws the data. The other two need a `Design` and the paper's method. The Gram engine draws
        short rows with the same inner products, so it is exact and its cost does not depend on p. The spectral engine
        draws only the leading eigenpairs. It is the fastest, but needs independent Gaussian rows, and takes the noise
        level as known.
    backend, device, dtype
        As in `draw`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the chunks run; by default in this process. Your own functions are then called one at a time, in the
        calling thread. With a `ThreadPoolExecutor` they run at once, so they must not share any state.
    checkpoint : path, optional
        A folder for the finished chunks. A rerun computes only what it lacks, and may ask for more `reps`.
    estimators : dict, optional
        Several estimators by name, which all get the same draws. A dict holds options of `pss.fit`, over those of
        `fit_options`. A function gets one chunk's target and background, each (chunk, n, p) on the device, and
        returns (chunk, p, p) or a batched `Covariance`.
    measure : callable, optional
        ``measure(fit, data)`` gets one chunk: a batch of fits, or whatever else an estimator made, and the `Sample`
        that `draw` returns for those replications, on the device.
        It returns a dict of arrays of shape (chunk,), which become more columns.
        The Gram and spectral engines have no rows to give, and
        take only a function that has the attribute ``needs_rows = False``.
    first : int
        The number of the first replication. Runs of consecutive ranges equal one long run, and may share a
        checkpoint, as the array jobs of a cluster do.
    chunk_size : int, optional
        Replications in a batch; by default as many as fit in `memory`.
    memory : int, optional
        The bytes that a worker may use, roughly: by default 128 MiB on a CPU. On a GPU it is half of the memory that
        is free, or with an executor a quarter of what is free on a worker's.
    progress : bool or None
        Show a progress bar; with None, only on a terminal.
    **fit_options
        Those of `pss.fit`, but for `groups`, `weights` and `missing`. Here `center` is False by default.

    Returns
    -------
    dict of numpy.ndarray
        A row for each replication, and with `estimators` for each of those. `pandas.DataFrame` accepts it. The
        columns are `replication`; `estimator`, if there are several; the fit's `target_rank`, `background_rank`,
        `shared_rank`, `target_noise`, `background_noise`, `alpha`, `cutoff`, `iterations`, `converged` and
        `status`; and these, where E is an estimate and T the truth:

        - `cautions`: the fit's bits of `pss.Caution`, which are 0 if its summary has no warning;
        - `covariance_error`, `background_error`: the Frobenius norm ``|E - T|`` for each data set;
        - `spiked_error`, `shrinkage_error`: the same for the target's own spiked estimate, plain and
          optimally shrunk, at the fit's rank and noise level;
        - `likelihood_loss`: ``(tr(E^-1 T) - p - log det(E^-1 T)) / 2`` for the target, which is the
          Kullback-Leibler divergence KL(N(0, T) || N(0, E)). It is infinite if E is not positive definite;
        - `subspace_error`: ``|P_E - P_T|`` for the projections on the shared subspace;
        - `target_shared_found`, `background_shared_found`: the true positions in each index set;
        - `cosine_0`, ...: the cosines, 0 past the smaller rank;
        - `truncation`, for the spectral engine: a bound on the relative error of the eigenvalues used.

        A function gets `covariance_error`, `likelihood_loss` and `cautions`, and NaN in the others. A `Population`
        has no subspace error, index sets or cosines.
    """
    named = {"the design": require_design(design)}
    jobs = _jobs(named, seed, engine, backend, device, dtype, estimators, measure, dict(fit_options))
    execution = Execution(
        reps=reps,
        first=first,
        executor=executor,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        memory=memory,
        progress=progress,
    )
    return _warn_of_failures(run_jobs(jobs, execution, new_designs=False)[0])


def sweep(
    designs: Iterable[Design | Population] | Mapping[Any, Design | Population],
    reps: int = 100,
    seed: int = 0,
    engine: Engine = "direct",
    backend: BackendName = "numpy",
    device: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    *,
    estimators: Mapping[str, EstimatorOptions | Mapping[str, Any] | UserEstimator] | None = None,
    measure: Measure | None = None,
    first: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = None,
    **fit_options: Unpack[EstimatorOptions],
) -> dict[str, np.ndarray]:
    """Run a grid of designs into one table. Each design's rows are those that `run` gives it.

    Parameters
    ----------
    designs : iterable of Design or Population, or mapping from a name to one
    reps, seed, engine, backend, device, executor, checkpoint
        As in `run`. A checkpoint accepts designs that it has not seen.
    estimators, measure, first, dtype, chunk_size, memory, progress, **fit_options
        As in `run`.

    Returns
    -------
    dict of numpy.ndarray
        `design` (its position or name); its `p`, `n_target`, `n_background`, `rotation`, `tilt`, `autocorrelation`
        and `student_t`, which is infinite for Gaussian rows; and the columns of `run`.
    """
    if not isinstance(designs, Iterable):
        raise TypeError(f"designs is a {type(designs).__name__}. Pass a list of designs, or use run for one.")
    named = dict(designs.items() if isinstance(designs, Mapping) else enumerate(designs))
    if not named:
        raise ValueError("designs is empty. Pass at least one Design.")
    labels = _design_labels(named)
    checked = [require_design(design, f"designs[{name!r}]") for name, design in named.items()]
    titled = {f"the design {name!r}": design for name, design in zip(named, checked, strict=True)}
    jobs = _jobs(titled, seed, engine, backend, device, dtype, estimators, measure, dict(fit_options))
    execution = Execution(
        reps=reps,
        first=first,
        executor=executor,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        memory=memory,
        progress=progress,
    )
    results = stack_tables(run_jobs(jobs, execution, new_designs=True))
    factors = {"design": labels} | _factors(checked)
    rows = len(results["replication"]) // len(jobs)
    return _warn_of_failures({name: np.repeat(values, rows) for name, values in factors.items()} | results)


def _design_labels(names: Iterable[Any]) -> np.ndarray:
    """Return the designs' keys as one column, in which they must still differ."""

    def plain(key: Any) -> Any:
        return tuple(map(plain, key)) if type(key) is tuple else key.item() if isinstance(key, np.generic) else key

    labels = np.array([key if np.isscalar(key) else str(key) for key in map(plain, names)])
    distinct, counts = np.unique(labels, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"Several keys of designs read as {distinct[counts.argmax()].item()!r} in a table. Rename one."
        )
    return labels


def _jobs(
    designs: Mapping[str, Design | Population],
    seed: int,
    engine: str,
    backend: str,
    device: Any,
    dtype: Any,
    estimators: Any,
    measure: Any,
    fit_options: dict[str, Any],
) -> list[Job]:
    """Check the settings now, and not in the first chunk on some worker."""
    require_valid_options(fit_options, FIT_OPTIONS, "a simulation or of its fits")
    seed, spectral = whole_number(seed, "seed"), one_of(engine, "engine", get_args(Engine)) == "spectral"
    dtype, measure = float_name(backend, device, dtype), require_measure(measure, engine)
    jobs = []
    for name, design in designs.items():
        own = read_estimators(estimators, fit_options, design, seed, noise_is_known=spectral)
        if spectral:
            check_spectral(design, list(own.values()))
        if engine == "gram" and (reason := gram_refusal(design, list(own.values()))):
            raise ValueError(f"engine='gram' cannot take {reason}. Use engine='direct'.")
        jobs.append(Job(design, name, seed, engine, backend, device, dtype, own, measure))
    return jobs


def _factors(designs: list[Design | Population]) -> dict[str, list[Any]]:
    """Return each scalar field that any of the designs has. Gaussian rows get no NaN, which `groupby` would drop."""
    fields = [name for name in _SCALAR_FIELDS if any(hasattr(design, name) for design in designs)]
    values = {name: [getattr(design, name, math.nan) for design in designs] for name in fields}
    return values | {"student_t": [design.student_t or math.inf for design in designs]}


def _warn_of_failures(table: Columns) -> Columns:
    status = table.get("status", np.full(len(table["replication"]), np.nan))
    warn_of_status(np.nan_to_num(status).astype(int))
    if (failed := np.isnan(status) & ~np.isfinite(table["covariance_error"])).any():
        warn(
            f"The estimator {str(table['estimator'][failed][0])!r} returned NaN or infinity, first in replication "
            f"{table['replication'][failed][0]}. The losses of {failed.sum()} rows are not finite."
        )
    return table
