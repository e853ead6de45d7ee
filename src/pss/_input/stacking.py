"""The rows of two data sets, one under the other."""

import numpy as np

from pss._backend.arrays import Array, namespace, place, to_numpy
from pss._backend.constants import positions
from pss._input.held import Held, Sparse
from pss._input.rows import Rows


def stacked(top: Rows, bottom: Rows, name: str) -> Rows:
    """Return one data set of two with the same features. Data that are not dense in memory are not made so."""
    xp, like = namespace(top.like), top.like
    if isinstance(top.data, Sparse) and isinstance(bottom.data, Sparse):
        return Rows(name, Sparse(top.data.matrix.above(bottom.data.matrix)), like)
    if isinstance(top.data, Held) or isinstance(bottom.data, Held):
        return Rows(name, _Stacked(top, bottom), like)
    return Rows(name, xp.concat([top.take(None), bottom.take(None)], axis=0), like)


class _Stacked(Held):
    """Two tables that give their blocks together."""

    def __init__(self, top: Rows, bottom: Rows) -> None:
        self.top, self.bottom, self.like = top, bottom, top.like
        self.shape, self.dtype = (top.n + bottom.n, top.p), top.like.dtype

    def block(self, span: slice, columns: bool) -> Array:
        if not columns:
            return self.take(positions(self.shape[0], self.like)[span])
        xp = namespace(self.like)
        parts = (x.block(span, True) if isinstance(x, Held) else x[:, span] for x in (self.top.data, self.bottom.data))
        return xp.concat([xp.astype(part, self.dtype) for part in parts], axis=0)

    def take(self, index: Array) -> Array:
        xp, numbers = namespace(self.like), to_numpy(index)
        above = numbers < self.top.n
        chosen = [(self.top, numbers[above]), (self.bottom, numbers[~above] - self.top.n)]
        rows = xp.concat([data.take(place(some, self.like)) for data, some in chosen if len(some)], axis=0)
        return xp.take(rows, place(np.argsort(np.argsort(~above, kind="stable")), self.like), axis=0)
