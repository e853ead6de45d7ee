"""The random matrix theory behind the estimator, as functions.

Eigenvalues are in units of the noise level, and ``c`` is the aspect ratio p / n. Each function takes
numbers, sequences or arrays of any backend, and returns the same kind of array.
"""

from pss.rmt._bulk import detection_threshold, marchenko_pastur_density, marchenko_pastur_quantile
from pss.rmt._pooling import limiting_cosines, optimal_weight, pooling_gain, pooling_loss
from pss.rmt._spikes import debias, phi, sample_eigenvalue, shrink

__all__ = [
    "debias",
    "detection_threshold",
    "limiting_cosines",
    "marchenko_pastur_density",
    "marchenko_pastur_quantile",
    "optimal_weight",
    "phi",
    "pooling_gain",
    "pooling_loss",
    "sample_eigenvalue",
    "shrink",
]
