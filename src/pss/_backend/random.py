"""Random numbers on each backend's own device, one independent stream for each replication."""

import sys
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, constant, device_of, namespace, on_cpu
from pss._backend.cached import cached_constant, positions
from pss._backend.counters import Counters
from pss._backend.private import torch_gamma

SEEDS = 2**31 - 1
"""JAX's default integers hold so many seeds. A compiled step gets the remainder."""

_ODD_STRIDE = 0x9E3779B1


def fixed_normals(shape: tuple[int, ...], seed: int, like: Array) -> Array:
    """Return seeded constants that are the same on every backend, so that fits agree across them."""
    return cached_constant(_normals, like, shape, seed)


def shifted_normals(shape: tuple[int, int], seed: Array | int, like: Array) -> Array:
    """Return fixed normals with their rows rotated by `seed`, which JAX can compile once for all seeds."""
    rows = shape[0]
    order = (positions(rows, like) + seed % SEEDS % rows) % rows
    return namespace(like).take(fixed_normals(shape, 0, like), order, axis=0)


def _normals(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def stratified_normals(rows: int, count: int, seed: int, like: Array) -> Array:
    """Return `rows` seeded permutations of `count` normal quantiles: a stratified sample, free of outliers."""
    return cached_constant(_shuffled_quantiles, like, rows, count, seed)


def _shuffled_quantiles(rows: int, count: int, seed: int) -> np.ndarray:
    quantiles = [NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)]
    return np.random.default_rng(seed).permuted(np.tile(quantiles, (rows, 1)), axis=1)


class Streams:
    """Draws with a leading axis of replications; row i depends on the seed and on `indices[i]` alone.

    JAX draws from many streams in one call, and so do `Counters` on the GPUs of CuPy and Torch. Torch's own generator
    would give other numbers on each model of GPU (pytorch#196613). On a CPU, NumPy and Torch have a generator for each
    stream.
    """

    def __init__(self, seed: int, indices: Sequence[int], like: AnyArray) -> None:
        self.like, self.count = like, len(indices)
        self._backend = backend_name(like)
        self._library: Any = sys.modules[self._backend]
        first_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self._counters = None if self._backend == "jax" or on_cpu(like) else Counters(seed, indices, like)
        if self._counters is not None:
            return
        if self._backend == "jax":
            jax = self._library
            positions = jax.numpy.asarray(np.asarray(indices, dtype=np.uint32), device=device_of(like))
            self._keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(np.uint32(first_seed)), positions)
        elif self._backend == "torch":
            # Torch's CPU generator reads 32 bits of a seed. An odd stride never repeats within them.
            self._generators = [
                self._library.Generator(like.device).manual_seed((first_seed + _ODD_STRIDE * index) % 2**32)
                for index in indices
            ]
        else:
            states = (np.random.SeedSequence(seed, spawn_key=(index,)) for index in indices)
            self._generators = [np.random.default_rng(int(s.generate_state(1, np.uint64)[0])) for s in states]

    def normal(self, *shape: int) -> AnyArray:
        """Draw standard normals of shape (replications, *shape)."""
        like, xp = self.like, namespace(self.like)
        if self._backend == "jax":
            random = self._library.random
            return self._library.vmap(lambda key: random.normal(key, shape, like.dtype))(self._next_keys())
        if self._counters is not None:
            return self._counters.normal(shape)
        if self._backend not in ("numpy", "torch"):
            return constant([generator.standard_normal(shape) for generator in self._generators], like)
        draws: AnyArray = xp.empty((len(self._generators), *shape), dtype=like.dtype, device=device_of(like))
        for draw, generator in zip(draws, self._generators, strict=True):
            if self._backend == "torch":
                draw.normal_(generator=generator)
            else:
                generator.standard_normal(size=shape, dtype=like.dtype, out=draw)
        return draws

    def chisquare(self, degrees: np.ndarray) -> Array:
        """Draw chi-squares of shape (replications, *degrees.shape); no degrees of freedom give 0."""
        like, xp = self.like, namespace(self.like)
        half = constant(np.where(degrees > 0, degrees, 2) / 2, like)
        if self._counters is not None:
            gamma = self._counters.gamma(half)
        elif self._backend == "jax":
            random = self._library.random
            gamma = self._library.vmap(lambda key: random.gamma(key, half, dtype=like.dtype))(self._next_keys())
        elif self._backend == "torch":
            gamma = xp.stack([torch_gamma(half, generator) for generator in self._generators])
        else:
            gamma = xp.stack([g.standard_gamma(half, size=half.shape, dtype=like.dtype) for g in self._generators])
        return gamma * constant(2 * (degrees > 0), like)

    def _next_keys(self) -> Array:
        pairs = self._library.vmap(self._library.random.split)(self._keys)
        self._keys = pairs[:, 0]
        return pairs[:, 1]
