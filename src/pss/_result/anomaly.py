"""What a fit keeps in order to score anomalies."""

from dataclasses import dataclass

from pss._backend.arrays import Array
from pss._backend.tracing import pytree
from pss._result.covariance import Covariance


@pytree
@dataclass(frozen=True, eq=False)
class AnomalyModel:
    """A covariance that takes no direction from a background, and the scores of rows that it had not seen."""

    covariance: Covariance
    scores: Array  # (..., m)
    weights: Array  # (..., m): at most 1, and 0 for padding
