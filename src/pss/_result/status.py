"""The status and cautions of each member of a batch, as bits, so that they pass through `jit` and `vmap`."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, to_numpy
from pss._linalg.masks import as_index

BACKGROUND_SHIFT = 4
"""A check of one data set sets the target's bit, which is shifted this far for a background."""


class Status(IntFlag):
    """The bits of `Fit.status`. Decode one member's with ``pss.Status(int(fit.status[i]))``.

    A member that is not finite or has no noise has ranks of 0 and NaN for its noise levels and
    covariances. A member with any other bit is a valid fit, but of a smaller model than the data or the
    options called for.
    """

    OK = 0
    TARGET_NOT_FINITE = 1
    TARGET_NO_NOISE = 2
    TARGET_MAX_RANK = 4
    BACKGROUND_NOT_FINITE = 16
    BACKGROUND_NO_NOISE = 32
    BACKGROUND_MAX_RANK = 64
    SHARED_RANK_LOWERED = 256


FAILED = int(
    Status.TARGET_NOT_FINITE | Status.TARGET_NO_NOISE | Status.BACKGROUND_NOT_FINITE | Status.BACKGROUND_NO_NOISE
)
CAPPED = int(Status.TARGET_MAX_RANK | Status.BACKGROUND_MAX_RANK)


class Caution(IntFlag):
    """Signs that a valid fit deserves a second look, as the bits of a simulation's `cautions` column.

    Decode one row's with ``pss.Caution(int(bits))``. In lower case, the names are the codes of `Fit.cautions`.
    """

    TARGET_WEAK_SPIKES = 1
    TARGET_DEAD_FEATURES = 2
    TARGET_COARSE_FLOATS = 4
    TARGET_FELL_BACK = 8
    BACKGROUND_WEAK_SPIKES = 16
    BACKGROUND_DEAD_FEATURES = 32
    BACKGROUND_COARSE_FLOATS = 64
    BACKGROUND_FELL_BACK = 128
    CUTOFF_TOO_HIGH = 256
    CUTOFF_NEAR_CHANCE = 512
    CYCLED = 1024
    SHARED_ROWS = 2048
    NEARLY_SHARED = 4096
    NO_FLOOR = 8192  # only in fits that an earlier release saved
    TARGET_WILD_ROW = 1 << 14
    TARGET_FAINT_FEATURES = 1 << 15
    TARGET_WILD_VALUE = 1 << 16
    TARGET_RANK_AT_LIMIT = 1 << 17
    BACKGROUND_WILD_ROW = 1 << 18
    BACKGROUND_FAINT_FEATURES = 1 << 19
    BACKGROUND_WILD_VALUE = 1 << 20
    BACKGROUND_RANK_AT_LIMIT = 1 << 21
    CONSTANT_FEATURES = 1 << 22
    QUIET_FEATURES = 1 << 23
    ALIKE_ROWS = 1 << 24
    NOT_SPIKED = 1 << 25
    HEAVY_TAILS = 1 << 26
    REPEATED_ROWS = 1 << 27
    SERIAL_CORRELATION = 1 << 29
    OTHER_UNITS = 1 << 30


ROWS_RESCALED = 1 << 28
"""Stored with the caution bits, but not a caution: `heavy_tails` has rescaled the rows of some data set."""


OUTLIER_ROWS = ("target_row", "background_row")
"""The entries of `Diagnostics.outlier_rows`. Saved fits depend on their order."""

FLAGGED_ENTRIES = (
    "target_value_row",
    "target_value_column",
    "background_value_row",
    "background_value_column",
    "constant_column",
    "low_variance_column",
)
"""The entries of `Diagnostics.flagged_entries`. Saved fits depend on their order."""


class Diagnostics(NamedTuple):
    """The status and caution bits of a result, and the rows and columns that their messages name."""

    status: Array  # (...)
    cautions: Array  # (...)
    outlier_rows: Array | None = None  # (..., 2)
    flagged_entries: Array | None = None  # (..., 6): from the adaptive method

    def indices(self) -> dict[str, np.ndarray]:
        """Return each row or column number on the host, by its name, with at least one batch axis."""
        result: dict[str, np.ndarray] = {}
        for names, numbers in [(OUTLIER_ROWS, self.outlier_rows), (FLAGGED_ENTRIES, self.flagged_entries)]:
            if numbers is not None:
                result |= dict(zip(names, np.moveaxis(np.atleast_2d(to_numpy(numbers)), -1, 0), strict=True))
        return result


NAMED_BY = {
    Caution.TARGET_WILD_ROW: {"row": "target_row"},
    Caution.BACKGROUND_WILD_ROW: {"row": "background_row"},
    Caution.TARGET_WILD_VALUE: {"row": "target_value_row", "column": "target_value_column"},
    Caution.BACKGROUND_WILD_VALUE: {"row": "background_value_row", "column": "background_value_column"},
    Caution.CONSTANT_FEATURES: {"column": "constant_column"},
    Caution.QUIET_FEATURES: {"column": "low_variance_column"},
}
"""The entries of `Diagnostics.indices` that each caution's message names."""

COARSE = int(Caution.TARGET_COARSE_FLOATS | Caution.BACKGROUND_COARSE_FLOATS)

_SERIOUS_FOR_ONE = int(
    Caution.TARGET_WEAK_SPIKES
    | Caution.TARGET_DEAD_FEATURES
    | Caution.TARGET_WILD_ROW
    | Caution.TARGET_FAINT_FEATURES
    | Caution.TARGET_WILD_VALUE
)
_SERIOUS_FOR_THE_FIT = int(Caution.ALIKE_ROWS | Caution.REPEATED_ROWS | Caution.OTHER_UNITS)
SERIOUS = _SERIOUS_FOR_ONE | _SERIOUS_FOR_ONE << BACKGROUND_SHIFT | _SERIOUS_FOR_THE_FIT
"""The cautions that mean the answer is probably wrong."""


def flag(condition: Array, bit: int) -> Array:
    """Return `bit` where the condition holds and 0 elsewhere."""
    return as_index(condition) * int(bit)
