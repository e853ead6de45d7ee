"""What can go wrong with a batch member, as bits, so that it passes through `jit` and `vmap`."""

from enum import IntFlag

from pss._backend.arrays import Array
from pss._linalg.masks import as_count

BACKGROUND_SHIFT = 4
"""A finding about one data set is made with the target's bit, and moved this far for a background."""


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
    """Signs that a valid fit deserves a second look. `Fit.summary` puts them in words."""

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
    BACKGROUND_WILD_ROW = 1 << 18
    BACKGROUND_FAINT_FEATURES = 1 << 19
    BACKGROUND_WILD_VALUE = 1 << 20
    CONSTANT_FEATURES = 1 << 22
    QUIET_FEATURES = 1 << 23
    ALIKE_ROWS = 1 << 24
    NOT_SPIKED = 1 << 25


PLACES = {
    Caution.TARGET_WILD_ROW: {"row": 0},
    Caution.BACKGROUND_WILD_ROW: {"row": 1},
    Caution.TARGET_WILD_VALUE: {"row": 2, "column": 3},
    Caution.BACKGROUND_WILD_VALUE: {"row": 4, "column": 5},
    Caution.CONSTANT_FEATURES: {"column": 6},
    Caution.QUIET_FEATURES: {"column": 7},
}
"""Where a fit keeps the row and column that a caution names: in `_wild_rows` followed by `_places`."""


_GRAVE_FOR_ONE = int(
    Caution.TARGET_WEAK_SPIKES
    | Caution.TARGET_DEAD_FEATURES
    | Caution.TARGET_WILD_ROW
    | Caution.TARGET_FAINT_FEATURES
    | Caution.TARGET_WILD_VALUE
)
GRAVE = _GRAVE_FOR_ONE | _GRAVE_FOR_ONE << BACKGROUND_SHIFT | int(Caution.ALIKE_ROWS)
"""The cautions that mean the answer is probably wrong."""


def flag(condition: Array, bit: IntFlag) -> Array:
    """Return `bit` where the condition holds and 0 elsewhere."""
    return as_count(condition) * int(bit)
