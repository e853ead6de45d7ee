"""The result of `pss.fit`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, namespace, to_numpy
from pss._backend.precision import full_precision
from pss._backend.tracing import STATIC, pytree
from pss._input.numbers import one_of, whole_number
from pss._input.points import like_input, map_rows, read_points
from pss._linalg.factored import scores
from pss._linalg.small import column_squares
from pss._result import summary
from pss._result.contrast import contrast_basis
from pss._result.covariance import Covariance

SUBSPACES = ("distinct", "shared", "contrast")


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What two data sets share, what is distinct to each, and their covariances.

    It is immutable and a JAX pytree. Its arrays have the input's namespace, device and floating type,
    and lead with the batch axes. A single eager fit has no padding; in a batch or under tracing,
    entries past a member's rank are zero. After a fit to a list of backgrounds, `cosines`, `cutoff`,
    `alpha`, `n_background` and each ``background_*`` member are tuples, with an entry for each.

    Attributes
    ----------
    target_rank, background_rank : array, shape (...)
        The number of spikes.
    shared_rank : array, shape (...)
        The dimension that the target shares with any background.
    shared_ranks : tuple of arrays, shape (...)
        The dimension that it shares with each.
    target_noise, background_noise : array, shape (...)
        The noise variance; for the adaptive method, its mean over the features.
    target_spikes, background_spikes : array, shape (..., r)
        Debiased eigenvalues, in the data's units.
    target_shared, background_shared : boolean array, shape (..., r)
        Which spikes span the shared subspace.
    target_eigenvalues, background_eigenvalues : array, shape (..., min(n, p))
        Sample eigenvalues; for the adaptive method, after evening out the features' noise. The iterative
        solver approximates the bulk, and leaves zeros there if the noise level was given.
    target_threshold, background_threshold : array, shape (...)
        The level above which such an eigenvalue is a spike.
    cosines : array, shape (..., min(r_X, r_Y))
        Cosines of the principal angles between the two spiked subspaces, falling.
    cutoff : array, shape (...)
        The cosine that the weakest shared pair had to reach.
    alpha : array, shape (...)
        The target's weight in the pooled shared subspace.
    iterations, converged : array, shape (...)
        The steps of Algorithm 1, and whether it settled rather than cycled.
    status : array, shape (...)
        0, or bits of `pss.Status`.
    blend : array, shape (..., 3), or None
        The adaptive method's weights on the joint span, nonlinear shrinkage and the backgrounds.
    shared_basis, distinct_basis, background_distinct_basis : array, shape (..., p, k)
        Orthonormal columns, ordered by variance, each with its largest entry positive.
    covariance, background_covariance : Covariance
    method : str
    center : bool
    n_target, n_background : int
        The rows of each data set.
    """

    target_rank: Array
    background_rank: Array
    shared_rank: Array
    shared_ranks: tuple[Array, ...]
    target_noise: Array
    background_noise: Array
    target_spikes: Array
    background_spikes: Array
    target_shared: Array
    background_shared: Array
    target_eigenvalues: Array
    background_eigenvalues: Array
    target_threshold: Array
    background_threshold: Array
    cosines: Array
    cutoff: Array
    alpha: Array
    iterations: Array
    converged: Array
    status: Array
    blend: Array
    shared_basis: Array
    distinct_basis: Array
    background_distinct_basis: Array
    covariance: Covariance
    background_covariance: Any
    _cautions: Array
    method: str = field(metadata=STATIC)
    center: bool = field(metadata=STATIC)
    n_target: int = field(metadata=STATIC)
    n_background: Any = field(metadata=STATIC)

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The column names of the data, in the order that every array here follows; None for plain arrays."""
        labels = self.covariance._labels
        return None if labels is None else labels.names

    def transform(self, x: Any, onto: str = "distinct", components: int | None = None) -> Any:
        """Score samples on a subspace, after subtracting the target's mean. Differentiable in `x`.

        Parameters
        ----------
        x : array, frame, AnnData or sparse matrix, shape (p,) or (..., n, p)
            Named columns are aligned by name.
        onto : {"distinct", "shared", "contrast"}
            The target's own directions, the shared ones, or those with the largest ratio of the target's
            variance to the background's.
        components : int, optional
            How many leading components; all by default.

        Returns
        -------
        array or frame, shape (..., k) or (..., n, k)
        """
        basis, mean = self._basis(onto, components), self.covariance.mean
        rows, single = read_points(x, "x", mean, self.covariance._labels)
        return like_input(map_rows(lambda block: scores(block, mean, basis), rows), rows, single, _names(onto, basis))

    def loadings(self, onto: str = "distinct", components: int | None = None) -> Any:
        """The directions that `transform` projects on.

        Parameters
        ----------
        onto, components
            As in `transform`.

        Returns
        -------
        array, shape (..., p, k)
            Unit columns; those of the contrast are not orthogonal. After a fit to named data, a frame.
        """
        basis, labels = self._basis(onto, components), self.covariance._labels
        named = isinstance(basis, np.ndarray) and basis.ndim == 2
        return labels.table(basis, _names(onto, basis)) if labels and named else basis

    def top_features(self, onto: str = "distinct", component: int = 0, n: int = 10) -> list[tuple[Any, float]]:
        """The features that drive one component of a single fit.

        Parameters
        ----------
        onto : {"distinct", "shared", "contrast"}
        component : int
            Its position, from 0.
        n : int
            How many features.

        Returns
        -------
        list of (name or position, loading)
            Largest absolute loading first.
        """
        self._require_single("top_features")
        loadings = to_numpy(self._basis(onto, whole_number(component, "component") + 1)[:, -1])
        names = self.feature_names or range(len(loadings))
        order = np.argsort(-np.abs(loadings), kind="stable")[: whole_number(n, "n", least=1)]
        return [(names[i], float(loadings[i])) for i in order]

    def summary(self) -> str:
        """A short account of the fit, with any warning signs.

        Returns
        -------
        str
        """
        return summary.as_text(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _each(self, name: str) -> tuple[Any, ...]:
        """Return a member that belongs to the backgrounds as a tuple, however many there are."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,)

    def _require_single(self, what: str) -> None:
        if self.status.ndim:
            raise ValueError(
                f"{what} needs a single fit, but this is a batch of {tuple(self.status.shape)}. Fit one member."
            )

    def _basis(self, onto: str, components: int | None) -> Array:
        if one_of(onto, "onto", SUBSPACES) == "contrast":
            basis = self._contrast()
        else:
            basis = self.shared_basis if onto == "shared" else self.distinct_basis
        if components is None:
            return basis
        if whole_number(components, "components", least=1) > basis.shape[-1]:
            others = " or ".join(repr(name) for name in SUBSPACES if name != onto)
            raise ValueError(
                f"components={components} were asked for, but the {onto} subspace has {basis.shape[-1]}. "
                f"Ask for fewer, or try onto={others}."
            )
        return basis[..., : int(components)]

    def _contrast(self) -> Array:
        xp = namespace(self.shared_basis)
        spanning = [self.shared_basis, self.distinct_basis, *self._each("background_distinct_basis")]
        if not any(basis.shape[-1] for basis in spanning):
            return self.shared_basis
        with full_precision(self.shared_basis):
            basis = contrast_basis(spanning, self.covariance, list(self._each("background_covariance")))
        if basis.ndim == 2 and has_values(basis):
            return basis[:, : int(xp.count_nonzero(column_squares(basis)))]
        return basis


def _names(onto: str, basis: Array) -> list[str]:
    return [f"{onto}{i}" for i in range(basis.shape[-1])]
