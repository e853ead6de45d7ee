"""The result of `pss.fit`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from pss._backend.arrays import AnyArray, Array, as_scalar, copy_of, detach, has_values, namespace, to_numpy
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import STATIC, pytree
from pss._input.batch_labels import labels_at
from pss._input.new_rows import in_own_container, like_input, map_rows
from pss._input.option_checks import batch_index, one_of, whole_number
from pss._input.user_warnings import warn
from pss._linalg.columns import column_squares
from pss._linalg.factored import scores
from pss._linalg.masks import sum_of
from pss._result import summary
from pss._result.anomaly import AnomalyModel
from pss._result.anomaly_scores import anomaly_scores, conformal_p_value, is_recognised, p_values
from pss._result.contrast import contrast_basis
from pss._result.covariance import (
    Covariance,
    allows_missing,
    as_gaussian,
    impute,
    labels_of,
    map_imputed,
    members_at,
    read_samples,
    require_room_for,
    row_entries,
    times_power,
)
from pss._result.fit_fields import as_tuple, diagnostics_of, fit_with_input_format, remove_padding
from pss._result.messages import Notice, notices

Subspace = Literal["distinct", "shared", "contrast"]
SUBSPACES = get_args(Subspace)


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What two data sets share, what is distinct to each, and their covariances.

    It is immutable and a JAX pytree. Its arrays have the input's namespace, device and floating type,
    and lead with the batch axes. A single eager fit has no padding; in a batch or under tracing,
    entries past a member's rank are zero. After a fit to a list of backgrounds, `cosines`, `cutoff`,
    `alpha`, `n_background` and each ``background_*`` attribute are tuples, with an entry for each. With no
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
        The debiased variance of each spike, in the data's units, decreasing.
    target_shared, background_shared : boolean array, shape (..., r)
        Which spikes span the shared subspace.
    target_eigenvalues, background_eigenvalues : array, shape (..., min(n, p))
        Sample eigenvalues; for the adaptive method, after evening out the features' noise, and with `heavy_tails`
        the rows' scales. The iterative solver approximates the bulk, and leaves zeros there if the noise level
        was given.
    target_threshold, background_threshold : array, shape (...)
        The level above which such an eigenvalue is a spike.
    cosines : array, shape (..., min(r_X, r_Y))
        Cosines of the principal angles between the two spiked subspaces, decreasing.
    cutoff : array, shape (...)
        The cosine that separates the shared pairs from the others.
    alpha : array, shape (...)
        The target's weight in the pooled shared subspace.
    iterations, converged : array, shape (...)
        The steps of Algorithm 1, and whether it converged rather than cycled.
    status : array, shape (...)
        0, or bits of `pss.Status`.
    blend : array, shape (..., 3), or None
        The adaptive method's weights on the joint span, the target's own estimate and the transferred one.
    shared_basis, distinct_basis, background_distinct_basis : array, shape (..., p, k)
        Orthonormal columns, ordered by variance, each with its largest entry positive.
    covariance : Covariance
    background_covariance : Covariance
        A spiked estimate, with either method. If the eigenvalues decay slowly, it is often worse than linear shrinkage.
        For a good estimate of the background's covariance, swap the two data sets.
    method : str
    center : bool
    n_target, n_background : int
        The rows of each data set.
    """

    target_rank: AnyArray
    background_rank: AnyArray
    shared_rank: AnyArray
    shared_ranks: tuple[AnyArray, ...]
    target_noise: AnyArray
    background_noise: AnyArray | None
    target_spikes: AnyArray
    background_spikes: AnyArray
    target_shared: AnyArray
    background_shared: AnyArray
    target_eigenvalues: AnyArray
    background_eigenvalues: AnyArray | None
    target_threshold: AnyArray
    background_threshold: AnyArray | None
    cosines: AnyArray
    cutoff: AnyArray
    alpha: AnyArray
    iterations: AnyArray
    converged: AnyArray
    status: AnyArray
    blend: AnyArray | None
    shared_basis: AnyArray
    distinct_basis: AnyArray
    background_distinct_basis: AnyArray
    covariance: Covariance
    background_covariance: Any
    # The private names are also keys of saved files and pickles, so they cannot change.
    _cautions: Array
    _anomaly: AnomalyModel | None = None
    _gain: Array | None = None
    _wild_rows: Array | None = None  # `Diagnostics.outlier_rows`
    _sizes: Array | None = None  # (..., data sets): the rows that count, after weights or stacking
    _places: Array | None = None  # `Diagnostics.flagged_entries`
    _lengths: Array | None = None  # (...): the target's rows, absent ones too, where those of a stack's members differ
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
        return notices(diagnostics_of(self), self.feature_names)

    def anomaly_score(self, x: Any = None) -> AnyArray:
        """Score how unusual samples are for the target. Adaptive method only; differentiable in `x`.

        The score grows with the distance from the target, under a model that uses no direction of the
        background, and falls with the distance from the nearest background.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p), optional
            New samples. Without it, the target's own rows are scored in their given order, each left out of the
            model together with its duplicates, or with its group. A row that is absent, by weight 0, gets NaN.

        Returns
        -------
        array, shape (...) or (..., n)
            High for unusual samples. `p_value` puts it on a known scale.
        """
        return self._score(x, "anomaly_score")

    def p_value(self, x: Any = None) -> AnyArray:
        """The fraction of the target's own rows, each left out in turn, that score at least as high as each sample.

        For a sample that is exchangeable with the target's rows it is about uniform, Gaussian or not.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p), optional
            As in `anomaly_score`.

        Returns
        -------
        array, shape (...) or (..., n)
            From 1 / (n_X + 1) to 1; a long target is represented by 1,000 of its rows. Low for unusual samples.
        """
        return self._score(x, "p_value")

    def transform(self, x: Any, onto: Subspace = "distinct", components: int | None = None) -> Any:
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
        if not basis.shape[-1]:
            remedy = "Try onto='contrast', which needs no rank." if onto != "contrast" else "No spike stands out."
            warn(f"The {onto} subspace is empty, so the result has no columns. {remedy}")
        rows, single = read_samples(x, self.covariance)
        values = map_imputed(lambda block: scores(block, mean, basis), rows, self.covariance)
        return like_input(values, rows, single, _names(onto, basis))

    def loadings(self, onto: Subspace = "distinct", components: int | None = None) -> Any:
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
        basis, labels = copy_of(basis_of(self, onto, components)), labels_of(self.covariance)
        named = isinstance(basis, np.ndarray) and basis.ndim == 2
        return labels.table(basis, _names(onto, basis)) if labels and named else basis

    def variances(self, onto: Subspace = "distinct", components: int | None = None) -> tuple[AnyArray, AnyArray | None]:
        """The estimated variance of each data set along each direction of `loadings`.

        Parameters
        ----------
        onto, components
            As in `transform`.

        Returns
        -------
        target, background : array, shape (..., k)
            Of several backgrounds, the mean; of none, None. Padding has a variance of 0.
        """
        return variances_along(self, basis_of(self, onto, components))

    def remove_shared(self, x: Any) -> Any:
        """Subtract from each sample its projection on the shared subspace, taken about the target's mean.

        Parameters
        ----------
        x : array, frame, AnnData, xarray or sparse matrix, shape (p,) or (..., n, p)
            Named columns are aligned by name. Missing values stay NaN.

        Returns
        -------
        the kind of table that `x` is, with its names in its order
            Sparse and stored data come back as a dense array. It is differentiable in `x`.
        """
        covariance, basis = self.covariance, self.shared_basis
        rows, single = read_samples(x, covariance)

        def subtract_shared(block: Array) -> Array:
            shared = scores(impute(block, covariance), covariance.mean, basis)
            return block - namespace(block).matmul(shared, basis.mT)

        require_room_for(rows, covariance, "remove_shared")
        values = map_rows(subtract_shared, rows, allows_missing(covariance), row_entries(covariance))
        return in_own_container(values, x, rows, single)

    def top_features(self, onto: Subspace = "distinct", component: int = 0, n: int = 10) -> list[tuple[Any, float]]:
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
        order = np.argsort(-np.abs(loadings), kind="stable")[: whole_number(n, "n", minimum=1)]
        return [(names[i], float(loadings[i])) for i in order]

    def summary(self) -> str:
        """A short account of the fit, with any warning signs.

        Returns
        -------
        str
        """
        return summary.as_text(self, self._messages)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self, self._messages, lambda onto, n: [name for name, _ in self.top_features(onto, n=n)])

    def _messages(self) -> list[str]:
        return [notice.message for notice in self.cautions]

    def __getitem__(self, index: Any) -> "Fit":
        """Return a member of a batch, or a smaller batch."""
        with outside_inference_mode(), full_precision(self.covariance.mean):
            covariance, batch = self.covariance, tuple(self.status.shape)
            index = batch_index(index, batch, covariance.mean)
            labels = labels_at(covariance._batch_labels, batch, index)
            member = fit_with_input_format(
                members_at(self, index), labels_of(covariance), allows_missing(covariance), labels
            )
            return member if member.status.ndim or not has_values(member.status) else remove_padding(member)[0]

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

    def _score(self, x: Any, what: str) -> Array:
        model = anomaly_of(self, what)
        if x is None:
            return _own_rows_scored(model, what)
        models = [as_gaussian(covariance) for covariance in model.covariances]
        allow_missing, recognised = allows_missing(self.covariance), []

        def score(block: Array) -> Array:
            if model.fingerprints is not None and has_values(block) and has_values(model.fingerprints):
                seen = is_recognised(detach(block), models[0], model.fingerprints)
                recognised.append(bool(namespace(seen).any(seen)))
            if what == "p_value":
                return p_values(block, models, allow_missing, model.scores, model.weights)[..., None]
            return anomaly_scores(block, models, allow_missing)[..., None]

        rows, single = read_samples(x, self.covariance)
        values = map_rows(score, rows, allow_missing, max(map(row_entries, model.covariances)))
        if any(recognised):
            warn(
                "x holds rows that were fitted. The model has seen them, so they score as ordinary whatever they are. "
                f"Call {what}() with no argument for the target's own rows, each left out."
            )
        return as_scalar(like_input(values, rows, single, None)[..., 0])


def _own_rows_scored(model: AnomalyModel, what: str) -> Array:
    if model.own_scores is None:
        raise ValueError(
            f"{what}() needs a score for each of the target's rows, but this fit has none: its target was a long "
            "stream or file, or it was saved by an earlier release. Fit again with the rows in memory."
        )
    if what == "anomaly_score":
        return copy_of(model.own_scores)
    with full_precision(model.scores):
        return conformal_p_value(model.own_scores, model.scores, model.weights, counted=True)


def anomaly_of(fit: Fit, what: str) -> AnomalyModel:
    """Return what the fit keeps in order to score anomalies."""
    if fit._anomaly is not None:
        return fit._anomaly
    if fit.method == "paper":
        raise ValueError(f"{what} needs held-out scores, which the paper's method has not. Fit with method='adaptive'.")
    raise ValueError(f"{what} needs held-out scores, which a fit saved in format version 1 has not. Fit again.")


def require_single(fit: Fit, what: str) -> None:
    """Refuse a batch."""
    if fit.status.ndim:
        raise ValueError(f"{what} needs a single fit, but this is a batch of {tuple(fit.status.shape)}. Take fit[i].")


def _require_values(fit: Fit, what: str) -> None:
    if not has_values(fit.status):
        raise ValueError(f"{what} needs values, but this fit is being traced. Return it from jit or vmap first.")


def basis_of(fit: Fit, onto: Subspace, components: int | None) -> AnyArray:
    """Return the directions, (..., p, k), of a subspace by its name."""
    with full_precision(fit.shared_basis):
        if one_of(onto, "onto", SUBSPACES) == "contrast":
            basis = _contrast(fit)
        else:
            basis = fit.shared_basis if onto == "shared" else fit.distinct_basis
    if components is None:
        return basis
    if whole_number(components, "components", minimum=1) > basis.shape[-1]:
        others = " or ".join(repr(name) for name in SUBSPACES if name != onto)
        raise ValueError(
            f"components={components} were asked for, but the {onto} subspace has {basis.shape[-1]}. "
            f"Ask for fewer, or try onto={others}."
        )
    return basis[..., : int(components)]


def variances_along(fit: Fit, basis: Array) -> tuple[Array, Array | None]:
    """Return the target's variance along each column of `basis`, and the mean of the backgrounds'."""
    xp, covariances = namespace(basis), (fit.covariance, *as_tuple(fit.background_covariance))
    with full_precision(basis):
        own, *theirs = (xp.vecdot(times_power(covariance, basis.mT, 1), basis.mT) for covariance in covariances)
        return own, sum_of(theirs) / len(theirs) if theirs else None


def _contrast(fit: Fit) -> Array:
    own, theirs = [fit.shared_basis, fit.distinct_basis], list(as_tuple(fit.background_distinct_basis))
    if not any(basis.shape[-1] for basis in own + theirs):
        return fit.shared_basis
    # A fit from a file of version 1 or 2, which has no `_places`, keeps the contrast that it had when it
    # was saved.
    regularised = fit.method == "adaptive" and fit._places is not None
    basis = contrast_basis(own, theirs, fit.covariance, list(as_tuple(fit.background_covariance)), regularised)
    if basis.ndim == 2 and has_values(basis):
        return basis[:, : int(namespace(basis).count_nonzero(column_squares(basis)))]
    return basis


def _names(onto: Subspace, basis: Array) -> list[str]:
    return [f"{onto}{i}" for i in range(basis.shape[-1])]
