"""Random numbers as a hash of (replication, position), so that one call draws for a whole batch and holds no state.

The hash is two rounds of the SplitMix64 finaliser (Steele, Lea and Flood, 2014), in 64-bit integers that wrap round.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, backend_name, device_of, namespace, to_device

_STRIDE, _FIRST, _SECOND = (value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_TRIES = 8  # each is accepted 19 times in 20 or more
_MAX_HASHED_AT_ONCE = 2**24  # without a fused kernel, the hash holds several 64-bit arrays of this size


class Counters:
    """Streams with a leading axis of replications. No two replications of a seed have the same key."""

    def __init__(self, seed: int, indices: Sequence[int], like: AnyArray) -> None:
        start = np.random.SeedSequence(seed).generate_state(1, np.uint64).view(np.int64)
        keys = _mix(start + _STRIDE * np.asarray(indices, np.int64))
        self._keys, self._like, self._used = to_device(keys, like)[:, None], like, 0

    def normal(self, shape: tuple[int, ...]) -> AnyArray:
        """Draw standard normals, (replications, *shape)."""
        return self._draw(_normal, shape)

    def gamma(self, shapes: AnyArray) -> AnyArray:
        """Draw gamma variates by Marsaglia and Tsang's method, taking the first accepted one of a few tries."""
        xp, size = namespace(shapes), (*shapes.shape, _TRIES)
        normals, uniforms = self.normal(size), self._draw(_uniform, (*shapes.shape, _TRIES + 1))
        draws = _gamma_tries(shapes[..., None], normals, uniforms[..., 1:], uniforms[..., :1])
        accepted = xp.argmax(xp.astype(draws >= 0, xp.int8), axis=-1, keepdims=True)
        return xp.abs(xp.take_along_axis(draws, accepted, axis=-1)[..., 0])

    def _draw(self, distribution: Callable[..., AnyArray], shape: tuple[int, ...]) -> AnyArray:
        """Draw at the next even positions; a normal also takes the odd one after its own."""
        xp, start, like = namespace(self._like), self._used, self._like
        self._used += math.prod(shape)
        count, size = self._keys.shape[0], self._used - start
        counters = xp.arange(2 * start, 2 * self._used, 2, dtype=xp.int64, device=device_of(like))
        draws: AnyArray = xp.empty((count, size), dtype=like.dtype, device=device_of(like))
        if backend_name(like) == "cupy":
            _cupy_kernel(distribution)(self._keys, counters, draws)
        else:
            step = max(1, _MAX_HASHED_AT_ONCE // count)
            for first in range(0, size, step):
                draws[:, first : first + step] = distribution(self._keys, counters[first : first + step], like)
        return xp.reshape(draws, (count, *shape))


def _mix(z: AnyArray) -> AnyArray:
    # Signed integers shift in their sign, which the masks remove.
    z = (z ^ ((z >> 30) & (2**34 - 1))) * _FIRST
    z = (z ^ ((z >> 27) & (2**37 - 1))) * _SECOND
    return z ^ ((z >> 31) & (2**33 - 1))


def _hash(keys: AnyArray, counters: AnyArray) -> AnyArray:
    return _mix(keys ^ _mix((counters + 1) * _STRIDE))


def _uniform(keys: AnyArray, counters: AnyArray, like: AnyArray) -> AnyArray:
    return (namespace(like).astype(_hash(keys, counters) & (2**52 - 1), like.dtype) + 0.5) * 2.0**-52


def _normal(keys: AnyArray, counters: AnyArray, like: AnyArray) -> AnyArray:
    """The transform of Box and Muller."""
    xp = namespace(like)
    return xp.sqrt(-2 * xp.log(_uniform(keys, counters, like))) * xp.cos(
        2 * math.pi * _uniform(keys, counters + 1, like)
    )


@functools.cache
def _cupy_kernel(distribution: Callable[..., AnyArray]) -> Any:
    """Return a distribution as one kernel, in the place of some seventy passes over the device's memory."""
    stride, first, second = (f"{value % 2**64}ULL" for value in (_STRIDE, _FIRST, _SECOND))
    hashing = f"""
        __device__ unsigned long long mixed(unsigned long long z) {{
            z = (z ^ (z >> 30)) * {first};
            z = (z ^ (z >> 27)) * {second};
            return z ^ (z >> 31);
        }}
        template <typename T> __device__ T uniform(unsigned long long key, unsigned long long place) {{
            return ((T) (mixed(key ^ mixed((place + 1) * {stride})) & {2**52 - 1}ULL) + (T) 0.5) * (T) {2.0**-52!r};
        }}"""
    formula = {
        _uniform: "uniform<T>(key, place)",
        _normal: f"sqrt(-2 * log(uniform<T>(key, place))) * cos((T) {2 * math.pi!r} * uniform<T>(key, place + 1))",
    }[distribution]
    kernel = sys.modules["cupy"].ElementwiseKernel
    return kernel(
        "int64 key, int64 place", "T draw", f"draw = {formula}", f"pss{distribution.__name__}", preamble=hashing
    )


def _gamma_tries(shapes: AnyArray, normals: AnyArray, uniforms: AnyArray, boosts: AnyArray) -> AnyArray:
    """Return each try, negated if it is refused. A shape under 1 is raised by 1, and the draw scaled back."""
    xp = namespace(shapes)
    d = xp.where(shapes < 1, shapes + 1, shapes) - 1 / 3
    t = xp.maximum(normals / xp.sqrt(9 * d), -0.999)
    accepted = xp.log(uniforms) < normals * normals / 2 + d * (3 * (xp.log1p(t) - t) - t * t * (3 + t))
    draws = d * (1 + t) ** 3 * xp.where(shapes < 1, boosts ** (1 / shapes), 1.0)
    return xp.where(accepted, draws, -draws)
