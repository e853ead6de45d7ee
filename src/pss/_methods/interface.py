"""What a method must provide, and what its three stages pass on. Nothing else needs to know which method runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pss._backend.arrays import Array
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._steps.assembly import Split
from pss._steps.sharing import Pooled
from pss._steps.spectrum import Spectrum

Reduced = TypeVar("Reduced")
"""A method's decomposition of one background, which `reduce` passes to `estimate`."""

State = TypeVar("State")
"""A method's intermediate results, which `estimate` passes to `describe`."""


class Estimate(NamedTuple, Generic[State]):
    """The first part of a fit: the target's covariance, and the cautions that arose while it was estimated."""

    covariance: Covariance
    spectra: list[Spectrum]  # the target's, then each background's, or a placeholder if there is none
    cautions: Array  # in addition to those of the spectra
    state: State
    flagged_entries: Array | None = None  # (..., 6): see `status.FLAGGED_ENTRIES`
    target_levels: Array | None = None  # the target's spectrum is that of its data divided by the root of these


class Description(NamedTuple):
    """The second part of a fit: all but the target's covariance. Lists start with the target, except `pooled`."""

    target_spectrum: Spectrum  # with the spikes that the subspaces count
    pooled: list[Pooled]  # one for each background
    shared_rank: Array
    target_shared: Array
    splits: list[Split]
    frames: list[list[Array]]  # for each split, the basis in which its columns are expressed
    spikes: list[Array]  # debiased, in the data's units
    cautions: Array
    background_covariances: tuple[Covariance, ...] = ()
    blend: Array | None = None
    anomaly: AnomalyModel | None = None
    gain: Array | None = None  # (..., 2): the backgrounds' gain in log-likelihood per row, and its chance level


@dataclass(frozen=True)
class Method(Generic[Reduced, State]):
    """An estimator, in three stages.

    `reduce` does the work on a background that does not depend on the target. `estimate` computes the target's
    covariance, and `describe` the rest of a fit; its last argument says whether an anomaly model is wanted.
    """

    reduce: Callable[[DataSet, FixedParameters, Options], Reduced]
    estimate: Callable[[DataSet, FixedParameters, list[Reduced], Options, np.ndarray | None], Estimate[State]]
    describe: Callable[[Estimate[State], Options, bool], Description]
    spectrum: Callable[[Reduced], Spectrum]
    revision: int  # raised when its results change, so that a checkpoint never mixes two
    min_eigenvalues: int  # that a data set needs for its noise level to be estimated
    unused: Mapping[str, str]  # the options that it refuses, each with the reason
    needs_float64: bool  # always, and not only where float32 has proved too coarse
    takes_several: bool  # backgrounds
    reads_rows: bool  # and not only their leading eigenpairs
    holds_out_rows: bool  # it cross-validates on the target's rows
    working_entries: Callable[[int, int, int], int]  # at the peak of `estimate`, for (n_target, n_background, p)
    largest_stack: int  # the most matrices that it decomposes at once for one member of a batch
    heavy_tails_by_default: bool

    def rescales_rows(self, options: Options) -> bool:
        """Tell whether `heavy_tails` is in force."""
        return self.heavy_tails_by_default if options.heavy_tails is None else options.heavy_tails
