"""The numerical core of every fit. It takes data sets and options, returns arrays, and never warns of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pss._backend.arrays import Array
from pss._backend.memory import require_memory
from pss._backend.threads import across_cores_of
from pss._core.pieces import cuts_of, piece_of, varies_along
from pss._core.precision import in_enough_precision
from pss._core.prepared import reduced_for
from pss._core.problem import Problem, Side
from pss._methods import method_for
from pss._outcome.building import Form, build_covariance, build_findings, build_fit, build_target_only
from pss._outcome.outcome import Estimate
from pss._result.covariance import Covariance
from pss._result.record import findings_of
from pss._result.stacking import concatenated
from pss._result.status import Findings
from pss._settings.options import Options
from pss._steps.gaps import completed


class Wanted(NamedTuple):
    """How much of a fit is made. The target's covariance always is."""

    description: bool = True  # the ranks, the bases and the backgrounds' covariances
    anomalies: bool = True
    target_only: bool = False  # the estimates from the target's own spikes, which a simulation compares with


COVARIANCE_ALONE = Wanted(description=False, anomalies=False)


class Solution(NamedTuple):
    """What the core returns, padded and with nothing reported. Every array leads with the batch's axes."""

    result: Any  # a `Fit`, or a `Covariance` if no description was wanted
    findings: Findings
    statuses: Array  # (..., data sets): of each by itself, in the target's bits
    target_only: tuple[Covariance, ...] = ()  # plain, and optimally shrunk


def solve(problem: Problem, wanted: Wanted, may_retry: bool = True) -> Solution:
    """Fit a problem, in enough precision and in pieces. Unless it `may_retry`, float32 is not checked afterwards."""
    like, options = problem.target.like, replace(problem.options, covariance_only=not wanted.description)
    problem = problem._replace(options=options)
    sizes = tuple(side.data.n for side in problem.sides)
    form = Form.like(like, problem.batch, sizes)
    # Pieces would work for hours before the least that a result holds, a mean and a direction, filled the memory.
    require_memory((*problem.batch, 2, problem.target.p), like, "This batch of fits", "Fit fewer members at a time.")

    def in_type(working: Array) -> Solution:
        data = [side.data.in_type(working) for side in problem.sides]
        fresh = [side.prepared is None for side in problem.sides]
        whole = problem.with_data(completed(data, fresh, options, apart=method_for(options).holds_out_rows))
        sides = [side if side.prepared is None else _with_decomposition(side, options) for side in whole.sides]
        return _in_pieces(whole._replace(sides=sides), wanted, form)

    prepared_wide = any(side.prepared is not None and side.prepared._widened for side in problem.sides)
    needs_float64 = method_for(options).needs_float64 or prepared_wide
    return in_enough_precision(in_type, like, needs_float64, _bits if may_retry else None)


def _bits(solution: Solution) -> tuple[Array, Array]:
    return solution.findings.status, solution.findings.cautions


def _in_pieces(problem: Problem, wanted: Wanted, form: Form) -> Solution:
    if (cuts := cuts_of(problem)) is None:
        return _at_once(problem, wanted, form._replace(batch=problem.batch))
    target, *backgrounds = problem.sides
    # A background that the pieces share is decomposed once.
    backgrounds = [
        side if varies_along(side, cuts.axis) else _with_decomposition(side, problem.options) for side in backgrounds
    ]
    shared = problem._replace(sides=[target, *backgrounds])
    parts = across_cores_of(
        problem.target.like, lambda span: _in_pieces(piece_of(shared, cuts.axis, span), wanted, form), cuts.spans
    )
    return concatenated(parts, axis=len(problem.batch) + cuts.axis)


def _at_once(problem: Problem, wanted: Wanted, form: Form) -> Solution:
    options, (target, *backgrounds) = problem.options, problem.sides
    method = method_for(options)
    reduced = [_with_decomposition(side, options).reduced for side in backgrounds]
    estimate = method.estimate(target.data.unnamed(), target.known, reduced, options, problem.groups)
    scales = [side.data.row_scale for side in problem.sides]
    return solution_of(estimate, options, wanted, form, problem.several, scales)


def solution_of(
    estimate: Estimate,
    options: Options,
    wanted: Wanted,
    form: Form,
    several: bool = False,
    scales: Sequence[Array | None] = (),
) -> Solution:
    """Describe an estimate as far as is wanted, and build the result."""
    description = method_for(options).describe(estimate, options, wanted.anomalies) if wanted.description else None
    estimate = estimate._replace(working=None)
    findings, statuses = build_findings(estimate, form)
    if description is None:
        return Solution(build_covariance(estimate.covariance, findings.status, form), findings, statuses)
    fit = build_fit(estimate, description, findings, options, form, several, scales)
    alone = build_target_only(description.target_spectrum, estimate.target_levels, form) if wanted.target_only else ()
    return Solution(fit, findings_of(fit), statuses, alone)


def _with_decomposition(side: Side, options: Options) -> Side:
    if side.reduced is not None:
        return side
    if side.prepared is not None:
        return side._replace(reduced=reduced_for(side.prepared, side.data, side.reordered))
    return side._replace(reduced=method_for(options).reduce(side.data.unnamed(), side.known, options))
