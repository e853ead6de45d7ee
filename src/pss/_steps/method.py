"""What a method must offer. Nothing outside the two methods needs to know which one runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._input.dataset import DataSet
from pss._steps.known import Known
from pss._steps.options import Options
from pss._steps.outcome import Outcome
from pss._steps.spectrum import Spectrum


@dataclass(frozen=True)
class Method:
    """An estimator. `reduce` does the work on a background that no target affects, and `estimate` the rest."""

    reduce: Callable[[DataSet, Known, Options], Any]
    estimate: Callable[[DataSet, Known, list[Any], Options, np.ndarray | None], Outcome]
    spectrum: Callable[[Any], Spectrum]  # of what `reduce` returns
    revision: int  # raised when its results change, so that a checkpoint never mixes two
    fewest_eigenvalues: int  # that a data set needs for its noise level to be estimated
    unused: Mapping[str, str]  # the options that it refuses, each with the reason
    takes_several: bool  # backgrounds
    reads_rows: bool  # and not only their leading eigenpairs
    holds_out_rows: bool  # of the target, to weigh the backgrounds
    working_entries: Callable[[int, int, int], int]  # its own peak memory for (n_target, n_background, p), roughly
    largest_stack: int  # the most matrices that it decomposes at once for one member of a batch
