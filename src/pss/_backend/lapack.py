"""The one door to each backend's matrix factorisations."""

import functools
import sys
from typing import Any

from pss._backend.arrays import Array, backend_name, namespace, on_cpu


def linalg(name: str, *matrices: Array) -> Any:
    """Call a routine of the standard's `linalg` extension on matrices with the same batch axes."""
    like = matrices[0]
    if backend_name(like) == "jax" and on_cpu(like):
        return _member_by_member(name, like.ndim - 2)(*matrices)
    return getattr(namespace(like).linalg, name)(*matrices)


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
