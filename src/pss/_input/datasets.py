"""Read the arguments of a fit as data sets that agree in features, backend, device and type."""

from dataclasses import replace
from typing import Any

import numpy as np

from pss._backend.arrays import detached, empty_like, namespace
from pss._input.checks import require_features, require_same_place
from pss._input.containers import is_sparse, unwrap
from pss._input.labels import matching_order
from pss._input.moments import Moments, source_of
from pss._input.rows import Rows, float_like
from pss._input.scatter import Source


def read(x: Any, name: str) -> Source:
    """Return one data set."""
    if isinstance(x, Moments):
        return source_of(x, name)
    values, labels, index = unwrap(x, name)
    if values.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must be two-dimensional, (samples, features), or a "
            "batch of such matrices. Pass a row for each sample."
        )
    if 0 in values.shape[:-2]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}: an empty batch. Pass at least one member.")
    return Rows(name, values if is_sparse(values) else detached(values), float_like(values), labels, index)


def reconcile(sources: list[Source]) -> tuple[list[Source], list[list[int] | None]]:
    """Match every data set to the first. Also return how each one's columns were reordered, if they were."""
    target = sources[0]
    orders = []
    for source in sources:
        require_same_place(source.like, source.name, target.like, target.name)
        named = next((other for other in sources if other.labels), target)
        orders.append(matching_order(named.labels, source.labels, source.name, named.name))
        require_features((source.n, source.p), source.name, (target.n, target.p), target.name)
    try:
        np.broadcast_shapes(*(source.batch for source in sources))
    except ValueError:
        shapes = " and ".join(f"{source.name} {source.batch}" for source in sources)
        raise ValueError(f"The batch axes of {shapes} do not broadcast. Make them equal, or leave one out.") from None

    # Integers have no float type of their own, so they follow a data set that has.
    floats = [source.like for source in sources if not isinstance(source, Rows) or "float" in str(source.data.dtype)]
    xp = namespace(target.like)
    like = empty_like(target.like, xp.result_type(*(floats or [target.like])))
    sources = [
        replace(source if order is None else source.reordered(order, named.labels), like=like, labels=named.labels)
        for source, order in zip(sources, orders, strict=True)
    ]
    return sources, orders
