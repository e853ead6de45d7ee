"""The result of `pss.fit`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, namespace, to_numpy, unboxed
from pss._backend.precision import full_precision
from pss._backend.tracing import STATIC, first_columns, map_arrays, pytree
from pss._input.labels import Labels
from pss._input.numbers import batch_index, one_of, whole_number
from pss._input.points import like_input, map_rows
from pss._linalg.factored import anomaly_scores, conformal_p_value, scores
from pss._linalg.small import column_squares
from pss._result import summary
from pss._result.anomaly import AnomalyModel
from pss._result.contrast import contrast_basis
from pss._result.covariance import Covariance, gap_work, labels_of, map_filled, parts_of, read_samples, reading
from pss._result.members import each, map_covariances, without_padding
from pss._result.messages import Notice, notices
from pss._result.status import FAILED

SUBSPACES = ("distinct", "shared", "contrast")


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What two data sets share, what is distinct to each, and their covariances.

    It is immutable and a JAX pytree. Its arrays have the input's namespace, device and floating type,
    and lead with the batch axes. A single eager fit has no padding; in a batch or under tracing,
    entries past a member's rank are zero. After a fit to a list of backgrounds, `cosines`, `cutoff`,
    `alpha`, `n_background` and each ``background_*`` member are tuples, with an entry for each. With no
    background, its rank and rows are 0, and its noise, eigenvalues, threshold and covariance are None.

    ``fit[i]`` is a member of a batch, without padding; slices give smaller batches.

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
        The adaptive method's weights on the joint span, the target's own estimate and the transferred one.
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
    background_noise: Array | None
    target_spikes: Array
    background_spikes: Array
    target_shared: Array
    background_shared: Array
    target_eigenvalues: Array
    background_eigenvalues: Array | None
    target_threshold: Array
    background_threshold: Array | None
    cosines: Array
    cutoff: Array
    alpha: Array
    iterations: Array
    converged: Array
    status: Array
    blend: Array | None
    shared_basis: Array
    distinct_basis: Array
    background_distinct_basis: Array
    covariance: Covariance
    background_covariance: Any
    _cautions: Array
    _anomaly: AnomalyModel | None = None
    _gain: Array | None = None
    _wild_rows: Array | None = None  # (..., 2): the row of the target, and of a background, that a caution names
    _sizes: Array | None = None  # (..., data sets): the rows of positive weight, where weights were given
    method: str = field(metadata=STATIC)
    center: bool = field(metadata=STATIC)
    n_target: int = field(metadata=STATIC)
    n_background: Any = field(metadata=STATIC)

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The column names of the data, in the order that every array here follows; None for plain arrays."""
        labels = labels_of(self.covariance)
        return None if labels is None else labels.names

    @property
    def cautions(self) -> tuple[Notice, ...]:
        """The warning signs. Each is a string, its stable code, with that as `code` and its text as `message`."""
        _require_values(self, "cautions")
        with full_precision(self.covariance.mean):
            status, wild_rows = to_numpy(self.status), None if self._wild_rows is None else to_numpy(self._wild_rows)
            return notices(status, np.where(status & FAILED, 0, to_numpy(self._cautions)), wild_rows)

    def anomaly_score(self, x: Any) -> Array:
        """Score how unusual samples are for the target. Adaptive method only; differentiable in `x`.

        The score grows with the distance from the target, under a model that borrows no direction from the
        background, and falls with the distance from the nearest background.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p)

        Returns
        -------
        array, shape (...) or (..., n)
            High for unusual samples. `p_value` puts it on a known scale.
        """
        return self._scored(x, "anomaly_score")

    def p_value(self, x: Any) -> Array:
        """The share of the target's own rows, each left out in turn, that score at least as high as each sample.

        For a sample that is exchangeable with the target's rows it is about uniform, Gaussian or not.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p)

        Returns
        -------
        array, shape (...) or (..., n)
            From 1 / (n_X + 1) to 1, with n_X at most 1,000. Low for unusual samples.
        """
        return self._scored(x, "p_value")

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
        basis, mean = basis_of(self, onto, components), self.covariance.mean
        rows, single = read_samples(x, self.covariance)
        values = map_filled(lambda block: scores(block, mean, basis), rows, self.covariance)
        return like_input(values, rows, single, _names(onto, basis))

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
        basis, labels = basis_of(self, onto, components), labels_of(self.covariance)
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
        require_single(self, "top_features")
        loadings = to_numpy(basis_of(self, onto, whole_number(component, "component") + 1)[:, -1])
        names = self.feature_names or range(len(loadings))
        order = np.argsort(-np.abs(loadings), kind="stable")[: whole_number(n, "n", least=1)]
        return [(names[i], float(loadings[i])) for i in order]

    def summary(self) -> str:
        """A short account of the fit, with any warning signs.

        Returns
        -------
        str
        """
        return summary.as_text(self, self._gain)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self, self._gain)

    def __getitem__(self, index: Any) -> "Fit":
        """Return a member of a batch, or a smaller batch."""
        with full_precision(self.covariance.mean):
            index = batch_index(index, tuple(self.status.shape), self.covariance.mean)
            if index and not isinstance(index[0], int | slice):
                member = map_arrays(lambda x: namespace(x).take(x, index[0], axis=0), self)
            else:
                member = map_arrays(lambda x: unboxed(x[(*index, ...)]), self)
            return member if member.status.ndim or not has_values(member.status) else unpadded(member)[0]

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("This is a single fit, which has no members. Use it as it is.")
        return int(self.status.shape[0])

    def __iter__(self) -> Iterator["Fit"]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Stay one object in a NumPy array or a frame, though a batch has a length."""
        box = np.empty((), object)
        box[()] = self
        return box

    def _scored(self, x: Any, what: str) -> Array:
        model = anomaly_of(self, what)
        models = [parts_of(covariance) for covariance in model.covariances]
        gaps = max(map(gap_work, model.covariances))

        def score(block: Array) -> Array:
            values = anomaly_scores(block, models, bool(gaps))
            return (conformal_p_value(values, model.scores, model.weights) if what == "p_value" else values)[..., None]

        rows, single = read_samples(x, self.covariance)
        return unboxed(like_input(map_rows(score, rows, gaps), rows, single, None)[..., 0])


def unpadded(fit: Fit) -> tuple[Fit, int, int]:
    """Return a single fit without its padding, with its status and its caution bits."""
    sizes = [] if fit._sizes is None else [fit._sizes[i] for i in range(fit._sizes.shape[0])]
    fit, (status, cautions, *sizes) = without_padding(fit, fit._anomaly, [fit.status, fit._cautions, *sizes])
    if sizes:
        n_background = tuple(sizes[1:]) if isinstance(fit.n_background, tuple) else sum(sizes[1:])
        spectra = [fit.target_eigenvalues, *each(fit.background_eigenvalues)]
        own, *others = (first_columns(x, max(1, n - fit.center)) for x, n in zip(spectra, sizes, strict=True))
        theirs = tuple(others) if isinstance(fit.n_background, tuple) else next(iter(others), None)
        fit = replace(
            fit, n_target=sizes[0], n_background=n_background, target_eigenvalues=own, background_eigenvalues=theirs
        )
    return fit, status, cautions


def present_bits(fit: Fit) -> tuple[int, int]:
    """Return the status bits, and the caution bits, that any member of a batch has."""
    both = to_numpy(namespace(fit.status).stack([fit.status, fit._cautions])).reshape(2, -1)
    status, cautions = np.bitwise_or.reduce(both, axis=1).tolist()
    return status, cautions


def reading_as(fit: Fit, labels: Labels | None, gaps: bool) -> Fit:
    """Return the fit, set to read rows as its data were read."""
    if labels is None and not gaps:
        return fit
    return replace(fit, **map_covariances(lambda covariance: reading(covariance, labels, gaps), fit, fit._anomaly))


def anomaly_of(fit: Fit, what: str) -> AnomalyModel:
    """Return what the fit keeps in order to score anomalies."""
    if fit._anomaly is not None:
        return fit._anomaly
    if fit.blend is None:
        raise ValueError(f"{what} needs held-out scores, which the paper's method has not. Fit with method='adaptive'.")
    raise ValueError(f"{what} needs held-out scores, which a fit saved in format version 1 has not. Fit again.")


def require_single(fit: Fit, what: str) -> None:
    """Refuse a batch."""
    if fit.status.ndim:
        raise ValueError(f"{what} needs a single fit, but this is a batch of {tuple(fit.status.shape)}. Take fit[i].")


def _require_values(fit: Fit, what: str) -> None:
    if not has_values(fit.status):
        raise ValueError(f"{what} needs values, but this fit is being traced. Return it from jit or vmap first.")


def basis_of(fit: Fit, onto: str, components: int | None) -> Array:
    """Return the directions, (..., p, k), of a subspace by its name."""
    with full_precision(fit.shared_basis):
        if one_of(onto, "onto", SUBSPACES) == "contrast":
            basis = _contrast(fit)
        else:
            basis = fit.shared_basis if onto == "shared" else fit.distinct_basis
    if components is None:
        return basis
    if whole_number(components, "components", least=1) > basis.shape[-1]:
        others = " or ".join(repr(name) for name in SUBSPACES if name != onto)
        raise ValueError(
            f"components={components} were asked for, but the {onto} subspace has {basis.shape[-1]}. "
            f"Ask for fewer, or try onto={others}."
        )
    return basis[..., : int(components)]


def _contrast(fit: Fit) -> Array:
    spanning = [fit.shared_basis, fit.distinct_basis, *each(fit.background_distinct_basis)]
    if not any(basis.shape[-1] for basis in spanning):
        return fit.shared_basis
    basis = contrast_basis(spanning, fit.covariance, list(each(fit.background_covariance)))
    if basis.ndim == 2 and has_values(basis):
        return basis[:, : int(namespace(basis).count_nonzero(column_squares(basis)))]
    return basis


def _names(onto: str, basis: Array) -> list[str]:
    return [f"{onto}{i}" for i in range(basis.shape[-1])]
