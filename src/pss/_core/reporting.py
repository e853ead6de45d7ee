"""The last part of every fit: cut a single result's padding, and raise what its user must hear of."""

from dataclasses import replace

from pss._backend.arrays import Array, has_values, on_device_of, place, to_numpy
from pss._backend.linalg import read_counts
from pss._core.failures import refuse_if_failed
from pss._core.problem import Problem
from pss._core.solving import Solution
from pss._result.covariance import Covariance, reading
from pss._result.fit import Fit
from pss._result.messages import notices, warn_of
from pss._result.record import each, findings_of, present_bits, reading_as, unpadded
from pss._result.status import COARSE, FAILED, GRAVE, NAMED_BY, Culprits, Findings, LongestRows, Status


def reported_fit(solution: Solution, problem: Problem) -> Fit:
    """Return the fit as its user gets it. A sound one waits for its device once."""
    fit: Fit = reading_as(
        solution.result, problem.target.labels, problem.options.missing == "estimate", problem.batch_labels
    )
    if not has_values(fit.status):
        return fit
    with on_device_of(fit.status):
        if problem.batch:
            status, cautions = present_bits(solution.findings)
        else:
            fit, status, cautions = unpadded(fit)
        _refuse_failures(status, solution, problem)
        if status & Status.SHARED_RANK_LOWERED and not problem.batch:
            _require_possible(problem.options.shared_rank or 0, fit)
        if cautions & sum(NAMED_BY):
            findings = _in_the_users_numbers(findings_of(fit), problem)
            fit = replace(fit, _wild_rows=findings.longest_rows, _places=findings.culprits)
        if status or cautions & GRAVE:
            warn_of(fit.cautions)
    return fit


def reported_covariance(solution: Solution, problem: Problem) -> Covariance:
    """Return the covariance as its user gets it, with the warnings of a fit."""
    labels, findings = problem.target.labels, solution.findings
    covariance = reading(solution.result, labels, problem.options.missing == "estimate", problem.batch_labels)
    if not has_values(findings.status):
        return covariance
    with on_device_of(findings.status):
        if problem.batch:
            status, cautions = present_bits(findings)
        else:
            status, cautions, width = read_counts([findings.status, findings.cautions, covariance._used_width()])
            covariance = covariance._narrowed(width)
        _refuse_failures(status, solution, problem)
        if status or cautions & (GRAVE | COARSE):
            # A covariance has no summary, in which a fit would say that its floats are too coarse.
            found = notices(_in_the_users_numbers(findings, problem), labels.names if labels else None, GRAVE | COARSE)
            warn_of(found)
    return covariance


def _refuse_failures(status: int, solution: Solution, problem: Problem) -> None:
    if status & FAILED:
        for i, side in enumerate(problem.sides):
            refuse_if_failed(solution.statuses[..., i], side.data, side.known, problem.options)


def _require_possible(shared_rank: int, fit: Fit) -> None:
    ranks = int(fit.target_rank), int(each(fit.background_rank)[0])
    if shared_rank > min(ranks):
        raise ValueError(
            f"shared_rank={shared_rank} is impossible: target has rank {ranks[0]} and background "
            f"has rank {ranks[1]}. Choose at most {min(ranks)}."
        )


def _in_the_users_numbers(findings: Findings, problem: Problem) -> Findings:
    """Make the cautions of a fit to parts of one table name rows of that table."""
    target, *backgrounds = (side.data.places for side in problem.sides)
    if target.rows is None or len(backgrounds) != 1 or problem.batch:
        return findings
    places_of = {
        "target_row": target,
        "target_value_row": target,
        "background_row": backgrounds[0],
        "background_value_row": backgrounds[0],
    }

    def renumbered(held: Array | None, names: tuple[str, ...]) -> Array | None:
        if held is None:
            return None
        numbers = to_numpy(held).copy()
        for at, name in enumerate(names):
            if name in places_of and 0 <= numbers[at] < len(places_of[name].rows or ()):
                numbers[at] = places_of[name].row(numbers[at])
        return place(numbers, held)

    return findings._replace(
        longest_rows=renumbered(findings.longest_rows, LongestRows._fields),
        culprits=renumbered(findings.culprits, Culprits._fields),
    )
