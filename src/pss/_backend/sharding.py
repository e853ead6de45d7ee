"""JAX batches that are spread over several devices."""

import functools
import sys
from typing import Any

from pss._backend.arrays import AnyArray, backend_name, has_values, is_array
from pss._backend.tracing import map_arrays


def _sharding(x: Any) -> Any:
    spread = is_array(x) and backend_name(x) == "jax" and has_values(x) and len(x.devices()) > 1
    return x.sharding if spread and hasattr(x.sharding, "mesh") else None


def with_automatic_sharding(x: AnyArray) -> AnyArray:
    """Leave the layout of intermediate arrays to the compiler; a mesh with explicit axes would demand each."""
    if (sharding := _sharding(x)) is None:
        return x
    jax = sys.modules["jax"]
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(x, jax.sharding.NamedSharding(mesh, sharding.spec))


def shard_like(result: Any, target: Any, background: Any, batch_axes: int) -> Any:
    """Spread every array of a result over the devices as the batch axes of an input were."""
    for x in [target, *(background if isinstance(background, list) else [background])]:
        if (sharding := _sharding(x)) is not None and x.ndim - 2 == batch_axes:
            jax = sys.modules["jax"]
            spec = jax.sharding.PartitionSpec(*sharding.spec[:batch_axes])
            layout = jax.sharding.NamedSharding(with_automatic_sharding(x).sharding.mesh, spec)
            return map_arrays(functools.partial(jax.device_put, device=layout), result)
    return result
