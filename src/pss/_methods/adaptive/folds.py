"""The cross-validation folds of the target, whether it was given as rows or as a scatter matrix and a sample."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest_normal
from pss._backend.linalg import outer_gram
from pss._eigen.small import safe_eigh
from pss._linalg.columns import column_spans, finite_or_zero, inverse_root
from pss._linalg.masks import as_type, full, join
from pss._methods.adaptive.features import FeatureStatistics


class Folds(NamedTuple):
    """A matrix Z, (..., M, p), such that Z'Z is the target's scatter, and F ways to hold s of its rows out.

    Z starts with real rows, centred and times the square root of their weights, one fold after another. Duplicates of a
    row appear once, with their total weight. If the target is long, a few extra rows carry the scatter of all rows that
    were not sampled.
    """

    rows: Array
    root_weights: Array  # (..., M): of the weights; 0 for padding, and for rows that only carry scatter
    unexplained: Array  # (..., p): the squares that Z lacks, if the target is too large to decompose
    training_index: Array  # (F, M - s): the rows of Z that each fold trains on
    scored: Array  # (..., F, s): 1 for a held-out row, but 0 if it also occurs in a background
    inverse_weight: Array  # (..., F, 1): 1 over the training rows' weight; 0 if the data are not centred
    mean_error: Array  # (..., F, 1): the variance of their mean, in units of one row's
    dof: Array  # (..., F + 1, 1): the degrees of freedom of each fold's training rows, and then of all rows
    row_weight: Array  # (..., 1): that of a typical row, which absent rows and duplicates raise above 1
    groups: Array | None = None  # (..., 1): the number of the user's groups that have a row

    @property
    def weights(self) -> Array:
        """The weight, (..., F, s), with which each held-out row is scored."""
        return self.by_fold(self.root_weights[..., None])[..., 0] ** 2 * self.scored

    def by_fold(self, matrix: Array) -> Array:
        """Return each fold's rows, (..., F, s, q), of a matrix that has a row for each of Z's."""
        folds, size = self.scored.shape[-2:]
        return namespace(matrix).reshape(matrix[..., : folds * size, :], (*matrix.shape[:-2], folds, size, -1))

    def training_mean(self, matrix: Array) -> Array:
        """Return the mean, (..., F, 1, q), of each fold's training rows. That of all rows is 0."""
        return -(self.by_fold(self.root_weights[..., None]) * self.inverse_weight[..., None]).mT @ self.by_fold(matrix)

    def held_out(self, matrix: Array) -> Array:
        """Return the scored rows, (..., F, s, q), about their training mean, less the variance that its error adds."""
        centred = self.by_fold(matrix) - self.by_fold(self.root_weights[..., None]) * self.training_mean(matrix)
        return centred * (self.scored * (1 + self.mean_error) ** -0.5)[..., None]

    def training_rows(self, matrix: Array) -> Array:
        """Return each fold's training rows, (..., F, M - s, q), about their own mean."""
        xp = namespace(matrix)
        index = xp.reshape(self.training_index, (-1,))

        def chosen(x: Array) -> Array:
            return xp.reshape(xp.take(x, index, axis=-2), (*x.shape[:-2], *self.training_index.shape, -1))

        return chosen(matrix) - chosen(self.root_weights[..., None]) * self.training_mean(matrix)

    def kurtosis(self, variances: Array) -> Array:
        """Return each feature's fourth moment over its squared second one, (..., p), among the real rows."""
        xp = namespace(variances)
        real = self.root_weights > 0
        inverse_weights = inverse_root(self.root_weights**2, real) ** 2
        total_weight = xp.sum(self.root_weights**2, axis=-1, keepdims=True)

        def of_block(span: slice) -> Array:
            squares = self.rows[..., span] * variances[..., None, span] ** -0.5
            squares *= squares
            second = (as_type(real, variances)[..., None, :] @ squares)[..., 0, :]
            squares *= squares
            return total_weight * (inverse_weights[..., None, :] @ squares)[..., 0, :] / second**2

        return finite_or_zero(join([of_block(span) for span in column_spans(self.rows, variances)], core=1))

    def variances(self, matrix: Array, unexplained: Array) -> tuple[Array, Array]:
        """Return the columns' variances in each fold's training rows and then in all rows, (..., F + 1, q).

        Also return the held-out rows' sums of squares, (..., F, q), as `held_out` would give them.
        """
        blocks = [self._variances(matrix[..., span], unexplained[..., span]) for span in column_spans(matrix)]
        return join([variances for variances, _ in blocks]), join([held_out_sums for _, held_out_sums in blocks])

    def _variances(self, matrix: Array, unexplained: Array) -> tuple[Array, Array]:
        xp = namespace(matrix)
        squares = matrix * matrix
        mean = self.training_mean(matrix)[..., 0, :]
        total = full(1.0, (1, squares.shape[-2]), squares) @ squares + unexplained[..., None, :]
        roots = self.by_fold(self.root_weights[..., None]).mT
        held_squares = self.by_fold(squares)
        # Both sums over each fold's rows, of all and of the scored ones, in one product.
        sums = xp.stack([xp.ones_like(self.scored), self.scored], axis=-2) @ held_squares
        removed = sums[..., 0, :] + mean**2 * inverse_root(self.inverse_weight, self.inverse_weight > 0) ** 2
        whole = total / self.dof[..., -1:, :]
        dof = self.dof[..., :-1, :]
        kept = xp.where(dof > self.row_weight[..., None] / 2, xp.maximum(total - removed, 0.0) / dof, whole)

        scored = self.scored[..., None, :]
        crossed = ((scored * roots) @ self.by_fold(matrix))[..., 0, :]
        weight = xp.sum(self.weights, axis=-1, keepdims=True)
        held_out_sums = sums[..., 1, :] - 2 * mean * crossed + weight * mean**2
        return join([kept, whole], axis=-2), held_out_sums / (1 + self.mean_error)


class ScatterRoot(NamedTuple):
    """The rows of the folds as ``coefficients @ root``, where the root has no more rows than there are features."""

    root: Array  # Q, (..., r, p)
    coefficients: Array | None  # (..., M, r), orthonormal as far as rounding allows; None for the identity

    @classmethod
    def of(cls, folds: Folds, features: FeatureStatistics) -> "ScatterRoot":
        rows = folds.rows
        if rows.shape[-2] <= rows.shape[-1]:
            return cls(rows, None)
        xp = namespace(rows)
        deviations = xp.sqrt(features.variances)[..., None, :]
        values, vectors = safe_eigh(outer_gram((rows / deviations).mT))
        # Directions too small to be resolved are kept, since held-out rows still have their variance there.
        lengths = xp.sqrt(xp.maximum(values, epsilon(values) * values[..., :1] + smallest_normal(values)))[..., None]
        return cls(vectors.mT * lengths * deviations, rows @ (vectors.mT / (lengths * deviations)).mT)
