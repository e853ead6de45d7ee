"""What either method hands over: first its covariance, and then the description that goes with it."""

from typing import Any, NamedTuple

from pss._backend.arrays import Array
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._steps.assembly import Split
from pss._steps.sharing import Pooled
from pss._steps.spectrum import Spectrum


class Estimate(NamedTuple):
    """The first part of a fit: the target's covariance, and the signs of trouble that were seen on the way."""

    covariance: Covariance
    spectra: list[Spectrum]  # the target's, then each background's or the stand-in for none
    cautions: Array  # beyond those of the spectra
    culprits: Array | None = None  # (..., 6): `status.Culprits`
    target_levels: Array | None = None  # the target's spectrum is that of its data over the root of these
    working: Any = None  # what the method's `describe` goes on from


class Plan(NamedTuple):
    """Every decision about the subspaces. Lists run over the target and then the backgrounds, but for `pooled`."""

    pooled: list[Pooled]  # one for each background
    shared_rank: Array
    target_shared: Array
    splits: list[Split]
    frames: list[list[Array]]  # for each split, the vectors of features on which its columns are coefficients
    spikes: list[Array]  # debiased, in the data's units
    cautions: Array


class Description(NamedTuple):
    """The second part of a fit: all that it has beyond the target's covariance."""

    target_spectrum: Spectrum  # with the spikes that the subspaces count
    plan: Plan
    background_covariances: list[Covariance]
    blend: Array | None = None
    anomaly: AnomalyModel | None = None
    gain: Array | None = None  # (..., 2): what the backgrounds added to a row's log-likelihood, and what chance could
