"""The choice of the floating type in which a fit is computed."""

from collections.abc import Callable
from typing import TypeVar

from pss._backend.arrays import Array, has_values, namespace
from pss._backend.precision import can_widen, full_precision, is_recorded_with_tf32, widest_precision
from pss._result.status import COARSE, Status

T = TypeVar("T")

_NO_NOISE = int(Status.TARGET_NO_NOISE | Status.BACKGROUND_NO_NOISE)


def with_float64_retry(
    compute: Callable[[Array], T], like: Array, needs_float64: bool, bits: Callable[[T], tuple[Array, Array]] | None
) -> T:
    """Call `compute` with an empty array of the type that it must work in.

    That is the type of `like`, unless the device has a wider one and the work `needs_float64`. Work in float32 is
    also done again in float64 if its status and caution `bits` show that float32 was too coarse.
    """
    may_widen = can_widen(like)
    if not (may_widen and (needs_float64 or is_recorded_with_tf32(like))):
        with full_precision(like):
            result = compute(like)
            if not may_widen or bits is None or not _too_coarse(*bits(result)):
                return result
        del result
    with widest_precision(like) as wide:
        return compute(wide)


def _too_coarse(status: Array, cautions: Array) -> bool:
    signs = (status & _NO_NOISE) | (cautions & COARSE)
    return has_values(signs) and bool(namespace(signs).any(signs != 0))
