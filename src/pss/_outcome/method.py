"""What a method must offer. Nothing outside the two methods needs to know which one runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._input.dataset import DataSet
from pss._outcome.outcome import Description, Estimate
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.spectrum import Spectrum


@dataclass(frozen=True)
class Method:
    """An estimator, in three parts.

    `reduce` does the work on a background that no target affects. `estimate` makes the target's covariance, and
    `describe` the rest of a fit; its last argument says whether an anomaly model is wanted.
    """

    reduce: Callable[[DataSet, Known, Options], Any]
    estimate: Callable[[DataSet, Known, list[Any], Options, np.ndarray | None], Estimate]
    describe: Callable[[Estimate, Options, bool], Description]
    spectrum: Callable[[Any], Spectrum]  # of what `reduce` returns
    revision: int  # raised when its results change, so that a checkpoint never mixes two
    fewest_eigenvalues: int  # that a data set needs for its noise level to be estimated
    unused: Mapping[str, str]  # the options that it refuses, each with the reason
    needs_float64: bool  # always, and not only where float32 has proved too coarse
    takes_several: bool  # backgrounds
    reads_rows: bool  # and not only their leading eigenpairs
    holds_out_rows: bool  # of the target, to weigh the backgrounds
    working_entries: Callable[[int, int, int], int]  # at the peak of `estimate`, for (n_target, n_background, p)
    largest_stack: int  # the most matrices that it decomposes at once for one member of a batch
    heavy_tails_by_default: bool

    def rescales_rows(self, options: Options) -> bool:
        """Tell whether `heavy_tails` is in force."""
        return self.heavy_tails_by_default if options.heavy_tails is None else options.heavy_tails
