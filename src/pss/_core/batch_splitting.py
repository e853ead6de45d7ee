"""Cut a batch into pieces: on a CPU so that each suits the cache and has a core, on a GPU only if memory demands."""

import itertools
import math
from typing import NamedTuple

from pss._backend.arrays import Array, has_values, item_bytes
from pss._backend.memory import batch_bytes
from pss._backend.threads import cores_for
from pss._core.problem import Input, Problem
from pss._methods.registry import method_for
from pss._steps.spectrum import spectrum_entries

_MIN_BYTES_PER_THREAD = 2**21  # less work than this does not pay for starting a thread


class BatchSplit(NamedTuple):
    """Consecutive spans of one batch axis, which counts from the last so that it suits every data set."""

    axis: int
    spans: list[slice]


def split_of(problem: Problem) -> BatchSplit | None:
    """Return how to cut a batch, or None if it is best left whole."""
    target, batch = problem.target, problem.batch
    if not target.batch or not target.in_memory or not all(_has_values(one) for one in problem.inputs):
        return None
    # A decomposition that has been made cannot be cut, and a target that does not vary would be read in every piece.
    finished = [one for one in problem.inputs if one.reduced is not None]
    axes = [axis for axis in range(-len(batch), 0) if varies_along(problem.inputs[0], axis)]
    axes = [axis for axis in axes if not any(varies_along(one, axis) for one in finished)]
    if not axes:
        return None
    axis = max(axes, key=lambda axis: batch[axis])
    work = math.prod(batch) * _member_entries(problem) * item_bytes(target.like)
    count, cores = math.ceil(work / batch_bytes(target.like)), cores_for(target.like)
    if work > cores * _MIN_BYTES_PER_THREAD:
        count = cores * math.ceil(count / cores)  # equal pieces keep every core busy to the end
    count = min(count, batch[axis])
    ends = [batch[axis] * piece // count for piece in range(count + 1)]
    return BatchSplit(axis, list(itertools.starmap(slice, itertools.pairwise(ends)))) if count > 1 else None


def varies_along(one: Input, axis: int) -> bool:
    """Tell whether the members of a data set differ along a batch axis."""
    return len(one.data.batch) >= -axis and one.data.batch[axis] > 1


def piece_of(problem: Problem, axis: int, span: slice) -> Problem:
    """Return the problem of some members."""
    return problem._replace(inputs=[one.members_at(axis, span) for one in problem.inputs])


def _has_values(one: Input) -> bool:
    arrays: list[Array | None] = [one.data.like, one.data.row_scale]
    return all(x is None or has_values(x) for x in arrays)


def _member_entries(problem: Problem) -> int:
    """Return roughly how many numbers one member holds at its peak."""
    target, backgrounds = problem.target, problem.inputs[1:]
    own = method_for(problem.options).working_entries(target.n, sum(one.data.n for one in backgrounds), target.p)
    unreduced = [one.data for one in backgrounds if one.reduced is None and one.data.batch]
    return own + sum(spectrum_entries(data.n, data.p) for data in unreduced)
