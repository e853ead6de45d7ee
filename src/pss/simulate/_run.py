"""`run` and `sweep`: replications as a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pss._result.messages import warn_of_status
from pss.simulate._design import Design, require_design
from pss.simulate._job import Table, make_job, stack_tables
from pss.simulate._measure import Measure
from pss.simulate._schedule import Execution, run_jobs


def run(
    design: Design,
    reps: int = 100,
    seed: int = 0,
    engine: str = "direct",
    backend: str = "numpy",
    device: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    *,
    measure: Measure | None = None,
    first: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = False,
    **fit_options: Any,
) -> dict[str, np.ndarray]:
    """Draw, fit and score replications of a design.

    Replication i depends on the seed and i alone. Chunks, workers and resuming change nothing but the
    rounding of its floats.

    Parameters
    ----------
    design : Design
    reps, seed : int
    engine : {"direct", "spectral"}
        Draw the data, or only their leading eigenstructure, whose cost barely grows with p. The spectral
        engine needs Gaussian rows and the paper's method, and takes the noise level as known.
    backend, device, dtype
        As in `draw`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the chunks run; by default in this process.
    checkpoint : path, optional
        A folder for the finished chunks. A rerun computes only what it lacks, and may ask for more `reps`.
    measure : callable, optional
        ``measure(fit, data)`` gets one chunk: a batch of fits, and the `Sample` that `draw` returns for those
        replications, on the device. It returns a dict of arrays of shape (chunk,), which become more columns.
        On a CPU, several chunks may be measured at once, in threads. The spectral engine has no rows to give,
        and takes only a function that has the attribute ``needs_rows = False``.
    first : int
        The number of the first replication. Runs of consecutive ranges equal one long run, and may share a
        checkpoint, as the array jobs of a cluster do.
    chunk_size : int, optional
        Replications in a batch; by default as many as fit in `memory`.
    memory : int, optional
        The bytes that a worker may use, roughly: by default 128 MiB on a CPU and 2 GiB on a GPU.
    progress : bool or None
        Show a progress bar; with None, only on a terminal.
    **fit_options
        For `pss.fit`. Here `center` is False by default.

    Returns
    -------
    dict of numpy.ndarray, each of shape (reps,)
        `pandas.DataFrame` accepts it. The columns are `replication`; the fit's `target_rank`,
        `background_rank`, `shared_rank`, `target_noise`, `background_noise`, `alpha`, `cutoff`,
        `iterations`, `converged` and `status`; and

        - `covariance_error`, `background_error`: the Frobenius norm of each estimate less the truth;
        - `spiked_error`, `shrinkage_error`: the same for the target's own spiked estimate, plain and
          optimally shrunk, at the fit's rank and noise level;
        - `likelihood_loss`: the Kullback-Leibler divergence of the target's estimate from the truth;
        - `subspace_error`: the Frobenius error of the projection on the shared subspace;
        - `target_shared_found`, `background_shared_found`: the true positions in each index set;
        - `cosine_0`, ...: the cosines, 0 past the smaller rank;
        - `truncation`, for the spectral engine: a bound on the relative error of the eigenvalues used.
    """
    settings: dict[str, Any] = {"seed": seed, "engine": engine, "backend": backend, "device": device, "dtype": dtype}
    job = make_job(require_design(design), fit_options, **settings, measure=measure)
    execution = Execution(
        reps=reps,
        first=first,
        executor=executor,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        memory=memory,
        progress=progress,
    )
    return _reported(run_jobs([job], execution, new_designs=False)[0])


def sweep(
    designs: Iterable[Design] | Mapping[Any, Design],
    reps: int = 100,
    seed: int = 0,
    engine: str = "direct",
    backend: str = "numpy",
    device: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    *,
    measure: Measure | None = None,
    first: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> dict[str, np.ndarray]:
    """Run a grid of designs into one table. Each design's rows are those that `run` gives it.

    Parameters
    ----------
    designs : iterable of Design, or mapping from a name to a Design
    reps, seed, engine, backend, device, executor, checkpoint
        As in `run`. A checkpoint accepts designs that it has not seen.
    measure, first, dtype, chunk_size, memory, progress, **fit_options
        As in `run`.

    Returns
    -------
    dict of numpy.ndarray, each of shape (len(designs) * reps,)
        `design` (its position or name), `p`, `n_target`, `n_background`, and the columns of `run`.
    """
    if not isinstance(designs, Iterable):
        raise TypeError(f"designs is a {type(designs).__name__}. Pass a list of designs, or use run for one.")
    named = dict(designs.items() if isinstance(designs, Mapping) else enumerate(designs))
    if not named:
        raise ValueError("designs is empty. Pass at least one Design.")
    settings: dict[str, Any] = {"seed": seed, "engine": engine, "backend": backend, "device": device, "dtype": dtype}
    jobs = [
        make_job(require_design(design, f"designs[{name!r}]"), fit_options, **settings, measure=measure)
        for name, design in named.items()
    ]
    execution = Execution(
        reps=reps,
        first=first,
        executor=executor,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        memory=memory,
        progress=progress,
    )
    tables = run_jobs(jobs, execution, new_designs=True)
    keys: dict[str, list[Any]] = {"design": [name if np.isscalar(name) else str(name) for name in named]}
    keys |= {size: [getattr(job.design, size) for job in jobs] for size in ("p", "n_target", "n_background")}
    return _reported({name: np.repeat(values, reps) for name, values in keys.items()} | stack_tables(tables))


def _reported(table: Table) -> Table:
    warn_of_status(table["status"])
    return table
