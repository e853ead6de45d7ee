"""The last part of every fit: remove a single result's padding, and raise its errors and warnings."""

from dataclasses import replace

from pss._backend.arrays import Array, has_values, on_device_of, to_device, to_numpy
from pss._backend.linalg import read_counts
from pss._core.failures import refuse_if_failed
from pss._core.problem import Problem
from pss._core.solving import RawResult
from pss._result.covariance import Covariance, with_input_format
from pss._result.fit import Fit
from pss._result.fit_fields import as_tuple, diagnostics_of, fit_with_input_format, present_bits, remove_padding
from pss._result.messages import notices, warn_of
from pss._result.status import COARSE, FAILED, FLAGGED_ENTRIES, NAMED_BY, OUTLIER_ROWS, SERIOUS, Diagnostics, Status


def finalise_fit(raw: RawResult, problem: Problem) -> Fit:
    """Return the fit as its user gets it. Unless it has warnings, this synchronises with the device once."""
    fit = fit_with_input_format(
        raw.fit, problem.target.labels, problem.options.missing == "estimate", problem.batch_labels
    )
    if not has_values(fit.status):
        return fit
    with on_device_of(fit.status):
        if problem.batch:
            status, cautions = present_bits(raw.diagnostics)
        else:
            fit, status, cautions = remove_padding(fit)
        _refuse_failures(status, raw, problem)
        if status & Status.SHARED_RANK_LOWERED and not problem.batch:
            _require_possible(problem.options.shared_rank or 0, fit)
        if cautions & sum(NAMED_BY):
            diagnostics = _with_original_rows(diagnostics_of(fit), problem)
            fit = replace(fit, _wild_rows=diagnostics.outlier_rows, _places=diagnostics.flagged_entries)
        if status or cautions & SERIOUS:
            warn_of(fit.cautions)
    return fit


def finalise_covariance(raw: RawResult, problem: Problem) -> Covariance:
    """Return the covariance as its user gets it, with the warnings of a fit."""
    labels, diagnostics = problem.target.labels, raw.diagnostics
    covariance = with_input_format(raw.covariance, labels, problem.options.missing == "estimate", problem.batch_labels)
    if not has_values(diagnostics.status):
        return covariance
    with on_device_of(diagnostics.status):
        if problem.batch:
            status, cautions = present_bits(diagnostics)
        else:
            status, cautions, width = read_counts([diagnostics.status, diagnostics.cautions, covariance._used_width()])
            covariance = covariance._truncate(width)
        _refuse_failures(status, raw, problem)
        if status or cautions & (SERIOUS | COARSE):
            # A covariance has no summary, in which a fit would say that its floats are too coarse.
            messages = notices(
                _with_original_rows(diagnostics, problem), labels.names if labels else None, SERIOUS | COARSE
            )
            warn_of(messages)
    return covariance


def _refuse_failures(status: int, raw: RawResult, problem: Problem) -> None:
    if status & FAILED:
        for i, one in enumerate(problem.inputs):
            refuse_if_failed(raw.statuses[..., i], one.data, one.fixed, problem.options)


def _require_possible(shared_rank: int, fit: Fit) -> None:
    ranks = int(fit.target_rank), int(as_tuple(fit.background_rank)[0])
    if shared_rank > min(ranks):
        raise ValueError(
            f"shared_rank={shared_rank} is impossible: target has rank {ranks[0]} and background "
            f"has rank {ranks[1]}. Choose at most {min(ranks)}."
        )


def _with_original_rows(diagnostics: Diagnostics, problem: Problem) -> Diagnostics:
    """If the data sets were selected from one table, make the cautions name the rows of that table."""
    target, *backgrounds = (one.data.original_positions for one in problem.inputs)
    if target.rows is None or len(backgrounds) != 1 or problem.batch:
        return diagnostics
    positions_of = {
        "target_row": target,
        "target_value_row": target,
        "background_row": backgrounds[0],
        "background_value_row": backgrounds[0],
    }

    def renumber(indices: Array | None, names: tuple[str, ...]) -> Array | None:
        if indices is None:
            return None
        numbers = to_numpy(indices).copy()
        for at, name in enumerate(names):
            if name in positions_of and 0 <= numbers[at] < len(positions_of[name].rows or ()):
                numbers[at] = positions_of[name].row(numbers[at])
        return to_device(numbers, indices)

    return diagnostics._replace(
        outlier_rows=renumber(diagnostics.outlier_rows, OUTLIER_ROWS),
        flagged_entries=renumber(diagnostics.flagged_entries, FLAGGED_ENTRIES),
    )
