"""Cut jobs into chunks, and run those here or on an executor."""

import math
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from pss._backend.memory import require_memory
from pss._backend.threads import SERIAL_BLAS, blas_threads
from pss._input.numbers import switch, whole_number
from pss.simulate._checkpoint import Checkpoint
from pss.simulate._job import Job, Table, run_chunk, runs_on_cpu, stack_tables

_CPU_MEMORY, _GPU_MEMORY = 2**27, 2**31
_LARGEST_THREADED = 2**27
_FEWEST_CHUNKS = 16
_ROW_ENTRIES = 100  # the columns, twice over while they are stacked, and the lists of replications

Chunk = tuple[int, list[int]]


def run_jobs(
    jobs: list[Job],
    reps: int,
    executor: Any = None,
    checkpoint: Any = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = False,
) -> list[Table]:
    """Return a table of `reps` rows for each job."""
    from tqdm.auto import tqdm

    reps = whole_number(reps, "reps", least=1)
    hidden = None if progress is None else not switch(progress, "progress")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is a {type(executor).__name__}. Pass a concurrent.futures executor or a Dask Client."
        )
    require_memory((reps * len(jobs), _ROW_ENTRIES), np.empty(0), f"The table of reps={reps:,}", "Run fewer at a time.")
    if executor is None:
        for job in jobs:
            job.require_room()
    threads = _own_threads(jobs) if executor is None else 1
    # Workers need several chunks to share, and a checkpoint several to save.
    fewest = threads if executor is None and checkpoint is None else _FEWEST_CHUNKS
    sizes = [_chunk_size(job, reps, fewest, chunk_size, memory, threads) for job in jobs]
    store = None if checkpoint is None else Checkpoint(checkpoint, jobs)
    tables: list[list[Table]] = store.finished(reps) if store else [[] for _ in jobs]

    chunks: list[Chunk] = []
    for number, size in enumerate(sizes):
        done = {index for table in tables[number] for index in table["replication"].tolist()}
        missing = [index for index in range(reps) if index not in done]
        chunks += [(number, missing[start : start + size]) for start in range(0, len(missing), size)]

    total, left = reps * len(jobs), sum(len(indices) for _, indices in chunks)
    with (
        tqdm(total=total, initial=total - left, disable=hidden, unit="rep") as bar,
        closing(_completed(jobs, chunks, executor, threads)) as results,
    ):
        for number, table in results:
            if store:
                store.save(number, table)
            tables[number].append(table)
            bar.update(len(table["replication"]))
    return [_in_order(stack_tables(parts), reps) for parts in tables]


def _own_threads(jobs: list[Job]) -> int:
    """NumPy walks a batch on one core, and LAPACK gains little from threads: give each core a chunk."""
    small = all(job.backend == "numpy" and job.replication_bytes() <= _LARGEST_THREADED for job in jobs)
    return blas_threads() if small else 1


def _chunk_size(job: Job, reps: int, fewest: int, given: int | None, memory: int | None, threads: int) -> int:
    if given is not None:
        if memory is not None:
            raise ValueError("memory is not used when chunk_size is given. Leave one of them out.")
        return whole_number(given, "chunk_size", least=1)
    if memory is None:
        memory = _CPU_MEMORY if runs_on_cpu(job) else _GPU_MEMORY
    most = max(1, whole_number(memory, "memory, in bytes,", least=1) // (threads * job.replication_bytes()))
    # Equal chunks keep every core busy to the end, and spare JAX a second compilation.
    count = threads * math.ceil(max(fewest, reps / most) / threads)
    return math.ceil(reps / count)


def _completed(
    jobs: list[Job], chunks: Sequence[Chunk], executor: Any, threads: int
) -> Generator[tuple[int, Table], None, None]:
    """Yield each chunk's job and rows as they finish."""
    if executor is None and (threads == 1 or len(chunks) <= 1):
        yield from ((number, run_chunk(jobs[number], indices)) for number, indices in chunks)
        return
    with ExitStack() as stack:
        if executor is None:
            stack.enter_context(SERIAL_BLAS)
            executor = stack.enter_context(ThreadPoolExecutor(threads))
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # Dask's futures, in the standard form
        futures = {executor.submit(run_chunk, jobs[number], indices): number for number, indices in chunks}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            for future in futures:
                future.cancel()


def _in_order(table: Table, reps: int) -> Table:
    rows = np.unique(table["replication"], return_index=True)[1][:reps]
    return {name: column[rows] for name, column in table.items()}
