"""The rows of two data sets, one under the other."""

import numpy as np

from pss._backend.arrays import Array, namespace, to_device, to_numpy
from pss._backend.cached import positions
from pss._input.block_matrices import BlockMatrix, SparseMatrix
from pss._input.rows import Rows


def concatenate_rows(top: Rows, bottom: Rows, name: str) -> Rows:
    """Return one data set of two with the same features. Data that are not dense in memory are not made so."""
    xp, like = namespace(top.like), top.like
    if isinstance(top.data, SparseMatrix) and isinstance(bottom.data, SparseMatrix):
        return Rows(name, SparseMatrix(top.data.matrix.stacked_on(bottom.data.matrix)), like)
    if isinstance(top.data, BlockMatrix) or isinstance(bottom.data, BlockMatrix):
        return Rows(name, _Concatenated(top, bottom), like)
    return Rows(name, xp.concat([top.take(None), bottom.take(None)], axis=0), like)


class _Concatenated(BlockMatrix):
    """Two tables that give their blocks together."""

    def __init__(self, top: Rows, bottom: Rows) -> None:
        self.top, self.bottom, self.like = top, bottom, top.like
        self.shape, self.dtype = (top.n + bottom.n, top.p), top.like.dtype

    def block(self, span: slice, columns: bool) -> Array:
        if not columns:
            return self.take(positions(self.shape[0], self.like)[span])
        xp = namespace(self.like)
        parts = (
            x.block(span, True) if isinstance(x, BlockMatrix) else x[:, span] for x in (self.top.data, self.bottom.data)
        )
        return xp.concat([xp.astype(part, self.dtype) for part in parts], axis=0)

    def take(self, index: Array) -> Array:
        xp, numbers = namespace(self.like), to_numpy(index)
        in_top = numbers < self.top.n
        chosen = [(self.top, numbers[in_top]), (self.bottom, numbers[~in_top] - self.top.n)]
        rows = xp.concat([data.take(to_device(part, self.like)) for data, part in chosen if len(part)], axis=0)
        return xp.take(rows, to_device(np.argsort(np.argsort(~in_top, kind="stable")), self.like), axis=0)
