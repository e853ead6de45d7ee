"""The first part of every fit: read the arguments, and refuse what cannot be fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import common_shape
from pss._backend.precision import full_precision
from pss._core.prepared import Prepared, prepared_source, require_suitable
from pss._input.batch_labels import batch_orders, labels_of_batch
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters, split_fixed_parameters, validate_data_set
from pss._input.groups import fold_groups
from pss._input.labels import BatchAxis
from pss._input.likely_mistakes import warn_of_feature_maps
from pss._input.moments import Moments
from pss._input.options import Options
from pss._input.reading import read, reconcile, require_common_batch, with_all_columns
from pss._input.rows import Rows
from pss._input.weights import split_weights
from pss._linalg.masks import select_members
from pss._methods.interface import Method
from pss._methods.registry import ReducedBackground, method_for


class Input(NamedTuple):
    """One data set of a problem."""

    data: DataSet
    fixed: FixedParameters
    prepared: Prepared | None = None
    reordered: bool = False  # its features have been put in the target's order
    reduced: ReducedBackground | None = None  # a background's decomposition, once that has been made

    def members_at(self, axis: int, chosen: slice | list[int]) -> "Input":
        """Return some members along a batch axis, which counts from the last. A slice gives views."""

        def cut(x: Any, core: int) -> Any:
            return None if x is None else select_members(x, axis, core, chosen)

        rows = self.data
        if not isinstance(rows, Rows) or not rows.batch:
            return self
        rows = replace(rows, data=cut(rows.data, 2), row_scale=cut(rows.row_scale, 2), observed=cut(rows.observed, 2))
        return self._replace(data=rows, fixed=FixedParameters(cut(self.fixed.rank, 0), cut(self.fixed.noise, 0)))


class Problem(NamedTuple):
    """Data sets that agree in their features, device and type, and all that the user has said of them."""

    inputs: list[Input]  # the target, and then each background
    options: Options
    groups: np.ndarray | None = None  # a number for each of the target's rows
    several: bool = False  # the backgrounds came as a list

    @property
    def target(self) -> DataSet:
        return self.inputs[0].data

    @property
    def batch(self) -> tuple[int, ...]:
        return common_shape(*(one.data.batch for one in self.inputs))

    @property
    def batch_labels(self) -> tuple[BatchAxis, ...]:
        return labels_of_batch([one.data.batch_axes for one in self.inputs], self.batch)

    def with_data(self, data: list[DataSet]) -> "Problem":
        """Return the problem with another view of each data set."""
        return self._replace(inputs=[one._replace(data=new) for one, new in zip(self.inputs, data, strict=True)])


def read_problem(
    target: Any, background: Any, options: Options, *, ranks: Any, noise: Any, groups: Any, weights: Any
) -> Problem:
    """Read the arguments of `pss.fit`."""
    method = method_for(options, groups)
    if isinstance(target, Prepared):
        raise TypeError("target is a prepared background. Pass the target's data, or its Moments.")
    sources: list[DataSet] = [read(target, "target")]
    warn_of_feature_maps("target", (*sources[0].batch, sources[0].n, sources[0].p))
    several = _is_list_of_data_sets(background, method, options, sources[0])
    backgrounds = list(background) if several else [] if background is None else [background]
    if not backgrounds:
        _refuse_sharing(options)
    for i, data in enumerate(backgrounds):
        name = f"background[{i}]" if several else "background"
        sources.append(replace(prepared_source(data), name=name) if isinstance(data, Prepared) else read(data, name))
    prepared = [data if isinstance(data, Prepared) else None for data in (target, *backgrounds)]
    if options.missing == "estimate":
        sources = with_all_columns(sources, [one is None for one in prepared])
    sources, orders = reconcile(sources)

    inputs = []
    given = split_fixed_parameters(ranks, noise, len(sources)), split_weights(weights, len(sources))
    with full_precision(sources[0].like):
        for source, fixed, own_weights, ready, order in zip(sources, *given, prepared, orders, strict=True):
            if ready is None:
                source, fixed = validate_data_set(source, fixed, own_weights, options, method.min_eigenvalues)
            else:
                require_suitable(ready, source, fixed, own_weights, options)
            inputs.append(Input(source, fixed, ready, reordered=order is not None))
        require_common_batch([one.data for one in inputs])
        return Problem(_with_members_aligned(inputs), options, fold_groups(groups, inputs[0].data), several)


def _with_members_aligned(inputs: list[Input]) -> list[Input]:
    """Put the labelled members of each batch in the order of the first data set that has labels."""
    first = next((one.data for one in inputs if one.data.batch_axes), inputs[0].data)
    aligned = []
    for one in inputs:
        for axis, order in batch_orders(first.batch_axes, one.data.batch_axes, one.data.name, first.name).items():
            if one.prepared is not None:
                raise ValueError(
                    f"{one.data.name} was prepared with the coordinates of its batch in another order than "
                    f"{first.name} has. Put {first.name} in that order."
                )
            one = one.members_at(axis, order)
        aligned.append(one)
    return aligned


def _refuse_sharing(options: Options) -> None:
    for name in ("shared_rank", "alpha", "margin"):
        if options.is_set(name) and (name, options.shared_rank) != ("shared_rank", 0):
            raise ValueError(f"{name} is not used without a background, when nothing is shared. Leave it out.")


def _is_list_of_data_sets(background: Any, method: Method[Any, Any], options: Options, target: DataSet) -> bool:
    """Tell a list of data sets from one data set written as nested lists."""
    if not isinstance(background, list | tuple):
        return False
    if not background:
        raise ValueError("background is an empty list. Pass at least one data set, or None.")
    first = background[0]
    nested = isinstance(first, list | tuple) and bool(first) and isinstance(first[0], list | tuple)
    several = isinstance(first, Moments | Prepared) or len(getattr(first, "shape", ())) >= 2
    several = several or (nested and method.takes_several and not target.batch)
    if several and not method.takes_several:
        raise ValueError(
            "background is a list of data sets, but the paper's method takes one. Use method='adaptive' for "
            "several backgrounds, or stack the arrays for a batch of fits."
        )
    if several and len(background) > 1 and options.shared_rank is not None:
        raise ValueError(
            "shared_rank cannot be given with several backgrounds, which each have their own. Leave it out."
        )
    return several
