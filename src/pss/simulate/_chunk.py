"""A chunk of a job's replications: drawn once, given to each estimator, and scored as rows of a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pss._backend.arrays import Array, copy_of, on_device_of, to_numpy
from pss._backend.precision import full_precision
from pss._backend.random import Streams
from pss._backend.tracing import map_arrays
from pss._core.problem import Input, Problem
from pss._core.solving import Outputs, RawResult, solve
from pss._input.rows import Rows
from pss._result.fit import Fit
from pss._result.status import CAPPED
from pss.simulate._design import Design
from pss.simulate._draw import Sample, Truth, draw_sample, true_covariances
from pss.simulate._estimators import BuiltInEstimator, checked_estimate
from pss.simulate._gram import draw_short_sample
from pss.simulate._job import Job
from pss.simulate._losses import caution_bits, covariance_losses, fit_columns, subspace_columns
from pss.simulate._measure import measured_columns
from pss.simulate._spectral import EXTRA_SPIKES, draw_eigenstructure, fit_eigenstructure
from pss.simulate._table import Columns, rows_of, stack_tables


def run_chunk(job: Job, indices: Sequence[int]) -> Columns:
    """Return a row for each of these replications and each estimator."""
    job.require_room(len(indices))
    if job.engine == "spectral":
        return _by_spectral_engine(job, indices, _expected_width(job))
    return _from_rows(job, indices)


def _from_rows(job: Job, indices: Sequence[int]) -> Columns:
    """The direct engine, and the Gram engine, which runs the same code on short rows."""
    like, design, tables = job.prototype(), job.design, []
    with full_precision(like):
        streams = Streams(job.seed, indices, like)
        is_short = job.engine == "gram" and isinstance(design, Design)
        data = (
            draw_short_sample(design, streams)
            if isinstance(design, Design) and is_short
            else draw_sample(design, streams)
        )
        # A population's truth is the same in every replication, and is scored against as one.
        truth = data.truth if isinstance(design, Design) else Truth(*true_covariances(design, like), None, None, None)
    for name, estimator in job.estimators.items():
        if isinstance(estimator, BuiltInEstimator):
            with full_precision(like):
                # Seeded runs keep their numbers, so float32 is not done again in float64.
                raw = solve(_problem(job, estimator, data), _outputs(job), may_retry=False)
                made, columns = raw.fit, _our_columns(job, raw, truth)
            del raw
        else:
            with _users_code(job, indices, f"the estimator {name!r}", like):
                made = estimator(*map_arrays(copy_of, data[:2]) if _rows_are_used_again(job) else data[:2])
                estimate = checked_estimate(made, data.target)
            with full_precision(like):
                columns = covariance_losses(estimate, truth.covariance, design.p)
            columns["cautions"] = caution_bits(made) if isinstance(made, Fit) else np.zeros(len(indices), int)
            del estimate
        tables.append(_rows(job, indices, name, columns, made, Sample(None, None, data.truth) if is_short else data))
        del made
    return stack_tables(tables)


def _by_spectral_engine(job: Job, indices: Sequence[int], width: int) -> Columns:
    like, design, tables = job.prototype(), job.design, []
    assert isinstance(design, Design)
    options = job.built_in[0].options
    with full_precision(like):
        drawn = draw_eigenstructure(design, Streams(job.seed, indices, like), options.center, width)
    for name, estimator in zip(job.estimators, job.built_in, strict=True):
        with full_precision(like):
            raw, truncation = fit_eigenstructure(drawn, design, estimator, _outputs(job))
            columns = _our_columns(job, raw, drawn.truth) | {"truncation": truncation}
        tables.append(_rows(job, indices, name, columns, raw.fit, Sample(None, None, drawn.truth)))
    table = stack_tables(tables)
    capped = np.unique(table["replication"][(table["status"] & CAPPED) != 0])
    if not capped.size or options.max_rank is not None:
        return table
    # Only the eigenvalues that were drawn can be counted. The few replications that may have more get more.
    wider = _by_spectral_engine(job, capped.tolist(), 2 * width)
    return stack_tables([rows_of(table, ~np.isin(table["replication"], capped)), wider])


def _expected_width(job: Job) -> int:
    """Return how many spikes a replication of the job seldom exceeds."""
    design = job.design
    spikes = max(len(design.target_spikes), len(design.background_spikes)) if isinstance(design, Design) else 0
    given = [int(one.rank) for estimator in job.built_in for one in estimator.fixed if one.rank is not None]
    return job.built_in[0].options.max_rank or max([spikes + EXTRA_SPIKES, *given])


def _outputs(job: Job) -> Outputs:
    return Outputs(anomalies=job.measure is not None, target_only=True)


def _problem(job: Job, estimator: BuiltInEstimator, data: Sample) -> Problem:
    like, options = job.prototype(), estimator.options
    if job.measure is not None:  # which may take a fixed column of the fits, whatever a chunk's ranks are
        options = replace(options, min_width=options.max_rank or _expected_width(job))
    original_p = job.design.p if job.engine == "gram" else None
    sets = [
        Rows(name, rows, like, original_p=original_p)
        for name, rows in zip(("target", "background"), data, strict=False)
    ]
    return Problem([Input(rows, fixed) for rows, fixed in zip(sets, estimator.fixed, strict=True)], options)


def _our_columns(job: Job, raw: RawResult, truth: Truth) -> dict[str, Array]:
    columns = fit_columns(raw.fit, raw.target_only, truth, job.design.p)
    return columns | subspace_columns(raw.fit, truth, job.design) if isinstance(job.design, Design) else columns


def _rows(
    job: Job, indices: Sequence[int], name: str | None, columns: dict[str, Array], made: Any, data: Sample
) -> Columns:
    """Copy one estimator's columns to the host, and add the measure's."""
    table = {"replication": np.array(indices)} | ({} if name is None else {"estimator": np.full(len(indices), name)})
    table |= {column: np.array(to_numpy(values)) for column, values in columns.items()}
    if job.measure is None:
        return table
    with _users_code(job, indices, "measure" if name is None else f"the measure of {name!r}", job.prototype()):
        return table | measured_columns(job.measure, made, _own_copy(job, data), len(indices), taken=table)


def _rows_are_used_again(job: Job) -> bool:
    return len(job.estimators) > 1 or bool(job.user_estimators and job.measure)


def _own_copy(job: Job, data: Sample) -> Sample:
    """Return a sample for the measure, which may change it in place while other estimators still need it."""
    return (
        map_arrays(copy_of, data) if len(job.estimators) > 1 else data._replace(truth=map_arrays(copy_of, data.truth))
    )


@contextmanager
def _users_code(job: Job, indices: Sequence[int], what: str, like: Array) -> Iterator[None]:
    """Run on the job's device, and add to any error where it arose."""
    try:
        with on_device_of(like):
            yield
    except Exception as error:
        consecutive = list(indices) == list(range(indices[0], indices[-1] + 1))
        numbers = f"{indices[0]} to {indices[-1]}" if consecutive else ", ".join(map(str, indices))
        error.add_note(f"pss: this arose in {what}, on replications {numbers} of {job.name}, with seed={job.seed}.")
        raise
