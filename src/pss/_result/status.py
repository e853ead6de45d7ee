"""What can go wrong with a batch member, as bits, so that it passes through `jit` and `vmap`."""

from enum import IntFlag
from typing import NamedTuple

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
"""Travels with the caution bits, but is none: the summary states that `heavy_tails` has rescaled some set's rows."""


class LongestRows(NamedTuple):
    """The row that a caution about a wild row means. A fit holds them side by side, in this order."""

    target_row: Array
    background_row: Array


class Culprits(NamedTuple):
    """The rows and columns that the adaptive method's cautions mean. A fit holds them side by side, in this order."""

    target_value_row: Array
    target_value_column: Array
    background_value_row: Array
    background_value_column: Array
    constant_column: Array
    quiet_column: Array


class Findings(NamedTuple):
    """All that the user of a result may have to hear of. Each member leads with the batch's axes."""

    status: Array
    cautions: Array
    longest_rows: Array | None  # (..., 2): `LongestRows`
    culprits: Array | None  # (..., 6): `Culprits`


NAMED_BY = {
    Caution.TARGET_WILD_ROW: {"row": "target_row"},
    Caution.BACKGROUND_WILD_ROW: {"row": "background_row"},
    Caution.TARGET_WILD_VALUE: {"row": "target_value_row", "column": "target_value_column"},
    Caution.BACKGROUND_WILD_VALUE: {"row": "background_value_row", "column": "background_value_column"},
    Caution.CONSTANT_FEATURES: {"column": "constant_column"},
    Caution.QUIET_FEATURES: {"column": "quiet_column"},
}
"""The fields of `LongestRows` and `Culprits` that each caution's message names."""

COARSE = int(Caution.TARGET_COARSE_FLOATS | Caution.BACKGROUND_COARSE_FLOATS)

_GRAVE_FOR_ONE = int(
    Caution.TARGET_WEAK_SPIKES
    | Caution.TARGET_DEAD_FEATURES
    | Caution.TARGET_WILD_ROW
    | Caution.TARGET_FAINT_FEATURES
    | Caution.TARGET_WILD_VALUE
)
_GRAVE_FOR_THE_FIT = int(Caution.ALIKE_ROWS | Caution.REPEATED_ROWS | Caution.OTHER_UNITS)
GRAVE = _GRAVE_FOR_ONE | _GRAVE_FOR_ONE << BACKGROUND_SHIFT | _GRAVE_FOR_THE_FIT
"""The cautions that mean the answer is probably wrong."""


def flag(condition: Array, bit: int) -> Array:
    """Return `bit` where the condition holds and 0 elsewhere."""
    return as_count(condition) * int(bit)
