"""The one door to each backend's matrix factorisations."""

import functools
import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pss._backend import cusolver, jacobi
from pss._backend.arrays import Array, backend_name, namespace, on_cpu
from pss._backend.threads import across_cores, blas_threads
from pss._backend.tracing import branch, can_branch

_MOST_AT_ONCE = 2**14  # cuSOLVER's workspace size overflows near twice that
_LARGEST_JACOBI = 256  # a larger matrix fills a GPU alone, and divide and conquer is the faster and more accurate
_BATCHES_EVERY_SIDE_FROM = {"torch": (2, 12), "jax": (0, 8)}
_LEAST_THREADED_WORK = 4e5  # members times the side cubed


def linalg(name: str, *matrices: Array) -> Any:
    """Call a routine of the standard's `linalg` extension on matrices with the same batch axes."""
    like = matrices[0]
    backend, routine = backend_name(like), getattr(namespace(like).linalg, name)
    if backend == "jax" and on_cpu(like):
        return _member_by_member(name, like.ndim - 2)(*matrices)
    if backend == "numpy":
        return _across_cores(routine, matrices) if like.ndim > 2 else routine(*matrices)
    if name not in ("eigh", "eigvalsh") or not math.prod(like.shape):
        return routine(*matrices)
    routine = functools.partial(cusolver.checked, routine) if backend == "cupy" else routine
    return routine(like) if like.ndim == 2 else _over_stack(routine, like, with_vectors=name == "eigh")


def _across_cores(routine: Callable[..., Any], matrices: tuple[np.ndarray, ...]) -> Any:
    """NumPy walks a stack on one core, so give each core a part."""
    *batch, side, _ = matrices[0].shape
    members = math.prod(batch)
    if members < 2 or members * side**3 < _LEAST_THREADED_WORK or (threads := min(members, blas_threads())) == 1:
        return routine(*matrices)
    pieces = [np.array_split(x.reshape(members, *x.shape[-2:]), threads) for x in matrices]
    parts = across_cores(lambda piece: routine(*piece), list(zip(*pieces, strict=True)))

    def joined(results: Any) -> np.ndarray:
        return np.concatenate(results).reshape(*batch, *results[0].shape[1:])

    return tuple(map(joined, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else joined(parts)


def _over_stack(routine: Callable[[Array], Any], matrices: Array, with_vectors: bool) -> Any:
    """Decompose a stack of symmetric matrices by the route that suits its size and its device."""
    xp, backend, (*batch, side, _) = namespace(matrices), backend_name(matrices), matrices.shape
    members = math.prod(batch)
    stack = xp.reshape(matrices, (members, side, side))

    def solve(part: Array) -> tuple[Array, ...]:
        return tuple(routine(part)) if with_vectors else (routine(part),)

    def pieces(size: int) -> list[Array]:
        return [stack[start : min(start + size, members), ...] for start in range(0, members, size)]

    def joined(solved: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
        return tuple(x[0] if len(x) == 1 else xp.concat(x, axis=0) for x in zip(*solved, strict=True))

    if on_cpu(matrices):
        return routine(matrices)
    if backend == "cupy" and (members == 1 or side > _LARGEST_JACOBI):
        parts = [tuple(x[None, ...] for x in solve(piece[0, ...])) for piece in pieces(1)]
    elif _loops_above_32(matrices) and side > jacobi.LARGEST_BATCHED and members > 4 * jacobi.solves(side):
        *pairs, settled = jacobi.block_jacobi(stack, lambda blocks: linalg("eigh", blocks))
        parts = [
            branch(settled, lambda: tuple(pairs[: 1 + with_vectors]), lambda: joined(map(solve, pieces(_MOST_AT_ONCE))))
        ]
    else:
        parts = [solve(piece) for piece in pieces(_MOST_AT_ONCE)]
    values, *vectors = (xp.reshape(x, (*batch, *x.shape[1:])) for x in joined(parts))
    return (values, *vectors) if with_vectors else values


def _loops_above_32(like: Array) -> bool:
    name = backend_name(like)
    version = tuple(int(part) for part in sys.modules[name].__version__.split(".")[:2])
    return version < _BATCHES_EVERY_SIDE_FROM.get(name, ()) and can_branch(like)


@functools.cache
def _member_by_member(name: str, batch_axes: int) -> Any:
    """Make JAX walk a batch on one thread, also the batch that a caller's `vmap` adds.

    jaxlib 0.10 spreads a batch over XLA's thread pool and waits for it from inside that pool. When as many
    factorisations run at once as there are cores, they wait for one another for ever.
    """
    jax = sys.modules["jax"]
    # The lambda hides the routine's keyword defaults, which JAX would otherwise trace.
    routine = jax.custom_batching.sequential_vmap(lambda *matrices: getattr(jax.numpy.linalg, name)(*matrices))
    for _ in range(batch_axes):
        routine = jax.vmap(routine)
    return jax.jit(routine)
