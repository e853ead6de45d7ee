"""What a fit keeps in order to score anomalies."""

from dataclasses import dataclass

from pss._backend.arrays import Array
from pss._backend.tracing import pytree
from pss._result.covariance import Covariance


@pytree
@dataclass(frozen=True, eq=False)
class AnomalyModel:
    """A covariance for each data set that uses no other set's directions, and the leave-one-out scores."""

    covariances: tuple[Covariance, ...]  # the target's, then each background's
    scores: Array  # (..., m)
    weights: Array  # (..., m): 1 for the heaviest single row, more for one with duplicates, and 0 for padding
    own_scores: Array | None = None  # (..., n): of every row, in its given order, unless some were discarded
    fingerprints: Array | None = None  # (..., m, 3): by which the scored rows are recognised
