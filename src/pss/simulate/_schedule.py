"""Cut jobs into chunks, and run those here or on an executor."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from typing import Any, NamedTuple

import numpy as np

from pss._backend.memory import free_memory, require_memory
from pss._backend.threads import across_cores, blas_threads, progress_bar
from pss._input.option_checks import switch, whole_number
from pss.simulate._checkpoint import Checkpoint
from pss.simulate._chunk import run_chunk
from pss.simulate._job import Job
from pss.simulate._table import Columns, in_order, measured_names, stack_tables

_CPU_MEMORY = 2**27
_LARGEST_THREADED = 2**29  # bytes of one replication; a larger one keeps BLAS busy by itself
_MIN_CHUNKS = 16
_PILOT_SIZE = 2
_ROW_ENTRIES = 100  # the columns, twice over while they are stacked, and the lists of replications

_MAX_REPLICATIONS = 2**32  # JAX and Torch tell no more streams apart


class Chunk(NamedTuple):
    """Some replications of one job, which is identified by its position in the list."""

    job: int
    replications: list[int]


class Execution(NamedTuple):
    """The arguments of `run` that say which replications are made and where, but never change one."""

    reps: int
    first: int
    executor: Any
    checkpoint: Any
    chunk_size: int | None
    memory: int | None
    progress: bool | None


def run_jobs(jobs: list[Job], execution: Execution, new_designs: bool) -> list[Columns]:
    """Return a table of the wanted replications for each job. A checkpoint may be given `new_designs`."""
    wanted, executor = _replication_range(execution), execution.executor
    hidden = None if execution.progress is None else not switch(execution.progress, "progress")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is a {type(executor).__name__}. Pass a concurrent.futures executor or a Dask Client."
        )
    total = len(wanted) * len(jobs)
    require_memory(
        (total * len(jobs[0].estimators), _ROW_ENTRIES),
        np.empty(0),
        f"The table of reps={len(wanted):,}",
        "Run fewer at a time.",
    )
    if executor is None:
        for job in jobs:
            job.require_room()
    threads = _own_threads(jobs) if executor is None else 1
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # Dask's futures, in the standard form
    if execution.memory is None and execution.chunk_size is None:
        execution = execution._replace(memory=_default_memory(jobs[0], executor))
    sizes = [_chunk_size(job, execution, threads) for job in jobs]
    store = None if execution.checkpoint is None else Checkpoint(execution.checkpoint, jobs, wanted, new_designs)

    def computed_again(number: int, groups: list[list[int]]) -> Columns:
        parts: list[Columns] = []
        again = [chunk for replications in groups for chunk in _chunks_of(number, replications, sizes[number])]
        _run_chunks(jobs, again, executor, threads, lambda _, table: parts.append(table))
        return stack_tables(parts)

    tables = [store.finished(i, functools.partial(computed_again, i)) if store else [] for i in range(len(jobs))]
    chunks = []
    for number, size in enumerate(sizes):
        done = {index for table in tables[number] for index in table["replication"].tolist()}
        chunks += _chunks_of(number, [index for index in wanted if index not in done], size)
    if len(jobs) > 1 and jobs[0].measure is not None:
        chunks = _with_each_design_first(chunks)

    # The columns of the measure, which every chunk must have.
    measured = {tuple(measured_names(table)) for parts in tables for table in parts}
    left, one_at_a_time = sum(len(chunk.replications) for chunk in chunks), threading.Lock()
    with progress_bar(total=total, initial=total - left, unit="rep", disable=hidden) as bar:

        def finish(chunk: Chunk, table: Columns) -> None:
            with one_at_a_time:
                measured.add(tuple(measured_names(table)))
                if len(measured) > 1:
                    raise ValueError(
                        f"measure returned different columns for different chunks: {sorted(measured)}, the last for "
                        f"{jobs[chunk.job].name}. Keep them fixed, with NaN for a value that does not apply."
                    )
                if store:
                    store.save(chunk.job, table)
                tables[chunk.job].append(table)
                bar.update(len(chunk.replications))

        _run_chunks(jobs, chunks, executor, threads, finish)
    return [in_order(stack_tables(parts), wanted, list(jobs[0].estimators)) for parts in tables]


def _chunks_of(job: int, replications: list[int], size: int) -> list[Chunk]:
    return [Chunk(job, replications[start : start + size]) for start in range(0, len(replications), size)]


def _with_each_design_first(chunks: list[Chunk]) -> list[Chunk]:
    """Start with a few replications of every design, so that a measure that fails on one of them fails at once."""
    pilots: dict[int, Chunk] = {}
    later = []
    for job, replications in chunks:
        if job not in pilots:
            size = _PILOT_SIZE if len(replications) >= 2 * _PILOT_SIZE else len(replications)
            pilots[job], replications = Chunk(job, replications[:size]), replications[size:]
        later += [Chunk(job, replications)] if replications else []
    return [*pilots.values(), *later]


def _replication_range(execution: Execution) -> range:
    first, reps = whole_number(execution.first, "first"), whole_number(execution.reps, "reps", minimum=1)
    if first and first + reps > _MAX_REPLICATIONS:
        raise ValueError(f"first={first} is too large: replications are numbered below 2**32. Change the seed instead.")
    return range(first, first + reps)


def _own_threads(jobs: list[Job]) -> int:
    """NumPy processes a batch on one core, and LAPACK gains little from threads: give each core a chunk.

    The user's functions may keep state, so they are never called from several threads unless an executor asks for that.
    """
    small = all(job.backend == "numpy" and job.replication_bytes() <= _LARGEST_THREADED for job in jobs)
    return blas_threads() if small and not jobs[0].calls_users_code else 1


def _default_memory(job: Job, executor: Any) -> int:
    """Return the bytes for one chunk: little on a CPU, to stay in the cache, and a fraction of what a GPU has free."""
    if job.runs_on_cpu():
        return _CPU_MEMORY
    if executor is None:
        return max(1, _free_device_memory(job) // 2)
    # Only a worker can see its device, and other workers may share it.
    return max(1, executor.submit(_free_device_memory, job).result() // 4)


def _free_device_memory(job: Job) -> int:
    return int(free_memory(job.prototype()))


def _chunk_size(job: Job, execution: Execution, threads: int) -> int:
    memory, reps = execution.memory, int(execution.reps)
    if execution.chunk_size is not None:
        if memory is not None:
            raise ValueError("memory is not used when chunk_size is given. Leave one of them out.")
        return whole_number(execution.chunk_size, "chunk_size", minimum=1)
    largest = max(1, whole_number(memory, "memory, in bytes,", minimum=1) // (threads * job.replication_bytes()))
    # Workers need several chunks to share, and a checkpoint several to save.
    min_chunks = threads if execution.executor is None and execution.checkpoint is None else _MIN_CHUNKS
    # Equal chunks keep every core busy to the end, and spare JAX a second compilation.
    count = threads * math.ceil(max(min_chunks, reps / largest) / threads)
    return math.ceil(reps / count)


def _run_chunks(
    jobs: list[Job], chunks: Sequence[Chunk], executor: Any, threads: int, finish: Callable[[Chunk, Columns], None]
) -> None:
    """Run each chunk, and hand its rows to `finish` as soon as they are ready."""

    def run_here(chunk: Chunk) -> None:
        finish(chunk, run_chunk(jobs[chunk.job], chunk.replications))

    if executor is None and threads > 1:
        across_cores(run_here, chunks)
        return
    if executor is None:
        for chunk in chunks:
            run_here(chunk)
        return
    futures = {executor.submit(run_chunk, jobs[chunk.job], chunk.replications): chunk for chunk in chunks}
    try:
        for future in as_completed(futures):
            finish(futures[future], future.result())
    finally:
        for future in futures:
            future.cancel()
