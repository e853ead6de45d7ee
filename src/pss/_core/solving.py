"""The numerical core of every fit. It takes data sets and options, returns arrays, and raises no warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pss._backend.arrays import Array
from pss._backend.memory import require_memory
from pss._backend.threads import across_cores_of
from pss._core.batch_splitting import piece_of, split_of, varies_along
from pss._core.building import OutputSpec, build_covariance, build_diagnostics, build_fit, build_target_only
from pss._core.float64_retry import with_float64_retry
from pss._core.prepared import reduced_for
from pss._core.problem import Input, Problem
from pss._input.options import Options
from pss._methods.interface import Estimate
from pss._methods.registry import method_for
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss._result.fit_fields import diagnostics_of
from pss._result.stacking import concatenate_results
from pss._result.status import Diagnostics
from pss._steps.missing_values import impute_missing


class Outputs(NamedTuple):
    """Which parts of a fit are computed. The target's covariance always is."""

    description: bool = True  # the ranks, the bases and the backgrounds' covariances
    anomalies: bool = True
    target_only: bool = False  # the estimates from the target's own spikes, which a simulation compares with


COVARIANCE_ALONE = Outputs(description=False, anomalies=False)


class RawResult(NamedTuple):
    """What the core returns, padded and with nothing reported. Every array leads with the batch's axes."""

    result: Fit | Covariance  # the latter if no description was wanted
    diagnostics: Diagnostics
    statuses: Array  # (..., data sets): of each by itself, in the target's bits
    target_only: tuple[Covariance, ...] = ()  # plain, and optimally shrunk

    @property
    def fit(self) -> Fit:
        assert isinstance(self.result, Fit)
        return self.result

    @property
    def covariance(self) -> Covariance:
        return self.result.covariance if isinstance(self.result, Fit) else self.result


def solve(problem: Problem, outputs: Outputs, may_retry: bool = True) -> RawResult:
    """Fit a problem, in enough precision and in pieces. Unless it `may_retry`, float32 is not checked afterwards."""
    like, options = problem.target.like, replace(problem.options, covariance_only=not outputs.description)
    problem = problem._replace(options=options)
    sizes = tuple(one.data.n for one in problem.inputs)
    spec = OutputSpec.like(like, problem.batch, sizes)
    # Pieces would work for hours before the least that a result holds, a mean and a direction, filled the memory.
    require_memory((*problem.batch, 2, problem.target.p), like, "This batch of fits", "Fit fewer members at a time.")

    def as_dtype(working: Array) -> RawResult:
        data = [one.data.as_dtype(working) for one in problem.inputs]
        fresh = [one.prepared is None for one in problem.inputs]
        whole = problem.with_data(
            impute_missing(data, fresh, options, without_target=method_for(options).holds_out_rows)
        )
        inputs = [one if one.prepared is None else _with_decomposition(one, options) for one in whole.inputs]
        return _in_pieces(whole._replace(inputs=inputs), outputs, spec)

    prepared_wide = any(one.prepared is not None and one.prepared._widened for one in problem.inputs)
    needs_float64 = method_for(options).needs_float64 or prepared_wide
    return with_float64_retry(as_dtype, like, needs_float64, _bits if may_retry else None)


def _bits(raw: RawResult) -> tuple[Array, Array]:
    return raw.diagnostics.status, raw.diagnostics.cautions


def _in_pieces(problem: Problem, outputs: Outputs, spec: OutputSpec) -> RawResult:
    if (split := split_of(problem)) is None:
        return _at_once(problem, outputs, spec._replace(batch=problem.batch))
    target, *backgrounds = problem.inputs
    # A background that the pieces share is decomposed once.
    backgrounds = [
        one if varies_along(one, split.axis) else _with_decomposition(one, problem.options) for one in backgrounds
    ]
    shared = problem._replace(inputs=[target, *backgrounds])
    parts = across_cores_of(
        problem.target.like, lambda span: _in_pieces(piece_of(shared, split.axis, span), outputs, spec), split.spans
    )
    same_background = not any(varies_along(one, split.axis) for one in backgrounds)
    return concatenate_results(parts, len(problem.batch) + split.axis, same_background=same_background)


def _at_once(problem: Problem, outputs: Outputs, spec: OutputSpec) -> RawResult:
    options, (target, *backgrounds) = problem.options, problem.inputs
    method = method_for(options)
    reduced = [_with_decomposition(one, options).reduced for one in backgrounds]
    estimate = method.estimate(target.data.without_labels(), target.fixed, reduced, options, problem.groups)
    scales = [one.data.row_scale for one in problem.inputs]
    return build_raw_result(estimate, options, outputs, spec, problem.several, scales)


def build_raw_result(
    estimate: Estimate[Any],
    options: Options,
    outputs: Outputs,
    spec: OutputSpec,
    several: bool = False,
    scales: Sequence[Array | None] = (),
) -> RawResult:
    """Describe an estimate as far as is wanted, and build the result."""
    description = method_for(options).describe(estimate, options, outputs.anomalies) if outputs.description else None
    estimate = estimate._replace(state=None)  # which JAX would otherwise pass into each compiled step
    diagnostics, statuses = build_diagnostics(estimate, spec)
    if description is None:
        return RawResult(build_covariance(estimate.covariance, diagnostics.status, spec), diagnostics, statuses)
    fit = build_fit(estimate, description, diagnostics, options, spec, several, scales)
    alone = build_target_only(description.target_spectrum, estimate.target_levels, spec) if outputs.target_only else ()
    return RawResult(fit, diagnostics_of(fit), statuses, alone)


def _with_decomposition(one: Input, options: Options) -> Input:
    if one.reduced is not None:
        return one
    if one.prepared is not None:
        return one._replace(reduced=reduced_for(one.prepared, one.data, one.reordered))
    return one._replace(reduced=method_for(options).reduce(one.data.without_labels(), one.fixed, options))
