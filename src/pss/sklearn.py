"""scikit-learn estimators: a covariance estimator and a transformer."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pss._fit import fit as fit_model
from pss._input.datasets import read
from pss._input.labels import Labels, along_rows, matching_order
from pss._input.numbers import whole_number
from pss._input.points import read_points
from pss._input.rows import Rows
from pss._linalg.factored import scores
from pss._methods import method_for
from pss._prepared import Prepared, prepared_source
from pss._result.covariance import map_filled
from pss._result.fit import basis_of
from pss._steps.known import split_known
from pss._steps.options import KEYWORDS, Keywords, Options

__all__ = ["PSSCovariance", "PSSTransformer"]

_SHARED_DOC = """background : data set, or list of data sets, optional
        Anything that `pss.fit` takes. Cross-validation leaves it whole, but a `Pipeline` does not transform
        it. Without one here or in `fit`, the estimate uses X alone.
    method, center, ranks, noise, shared_rank, alpha, margin, spikes, max_rank, solver, seed, missing
        As in `pss.fit`. Under the paper's method, data with under four rows or columns, too few to
        measure the noise, get the level that their smallest sample eigenvalue suggests."""
_FLOATS = [np.float64, np.float32]


@dataclass(eq=False, repr=False)
class _PSSEstimator(Keywords, BaseEstimator):
    """The parameters and the fit that both estimators share."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"background": True}

    background: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "estimate"
        return tags

    def fit(self, X: Any, y: Any = None, *, background: Any = None, groups: Any = None, weights: Any = None) -> Self:
        """Fit to a target.

        Parameters
        ----------
        X : array, frame or sparse matrix, shape (n, p)
        y : ignored
        background : tuple of data sets, optional
            Replaces the constructor's. Write ``background=(Y,)``: cross-validation slices a bare array
            that has as many rows as X, and leaves a tuple whole. ``Pipeline(transform_input=["background"])``
            sends it through the earlier steps.
        groups, weights : optional
            As in `pss.fit`.

        Returns
        -------
        self
        """
        lends = self.method == "adaptive" and (background is not None or self.background is not None)
        target = self._validated(X, ensure_min_samples=1 if lends else 2)
        self._labels = _labels_of(X)
        index = getattr(X, "index", None) if hasattr(X, "columns") else None
        groups, weights = along_rows(groups, index, "groups", "X"), along_rows(weights, index, "weights", "X")
        if getattr(background, "shape", (None,))[0] == target.shape[0]:
            warnings.warn(
                "background has as many rows as X, so cross-validation may have sliced it along with X. "
                "Pass it in a tuple, background=(Y,), which is left whole.",
                UserWarning,
                stacklevel=2,
            )
        backgrounds = self._aligned(self.background if background is None else background)
        _warn_if_untransformed(target, backgrounds)
        if target.shape[0] == 1 and self.center:
            return self._borrow(target, backgrounds)
        options = {name: getattr(self, name) for name in KEYWORDS} | {"groups": groups, "weights": weights}
        known = split_known(self.ranks, self.noise, 1 + max(len(backgrounds), 1))[: 1 + len(backgrounds)]
        options |= {"ranks": [side.rank for side in known], "noise": [side.noise for side in known]}
        fewest = method_for(Options(method=self.method)).fewest_eigenvalues
        for i, data in enumerate([target, *backgrounds]):
            if options["noise"][i] is None and min(getattr(data, "shape", (np.inf,))) < fewest + self.center:
                options["noise"][i] = _rough_noise(data, self.center, fewest)
        if not backgrounds:  # a search may try these with and without one
            options |= {name: getattr(Keywords, name) for name in ("shared_rank", "alpha", "margin")}
        self.fit_ = fit_model(target, backgrounds[0] if len(backgrounds) == 1 else backgrounds or None, **options)
        self.location_ = self.fit_.covariance.mean
        return self

    def _borrow(self, row: Any, backgrounds: list[Any]) -> Self:
        """One row, such as a rare class, shows no spread at all: lend it the first background's covariance."""
        warnings.warn("X has a single row, so its covariance is that of the background.", UserWarning, stacklevel=3)
        data = prepared_source(backgrounds[0]) if isinstance(backgrounds[0], Prepared) else backgrounds[0]
        lent = fit_model(data, method=self.method, max_rank=self.max_rank, missing=self.missing, seed=self.seed)
        row = (row.toarray() if issparse(row) else row)[0]
        self.location_ = np.where(np.isnan(row), lent.covariance.mean, row)
        self.fit_ = replace(lent, covariance=replace(lent.covariance, mean=self.location_))
        return self

    def _validated(self, X: Any, **settings: Any) -> Any:
        finite = "allow-nan" if self.missing == "estimate" else True
        return validate_data(self, X, accept_sparse=("csr", "csc"), dtype=_FLOATS, ensure_all_finite=finite, **settings)

    def _aligned(self, background: Any) -> list[Any]:
        """Return a list of backgrounds, with named columns in the order of X."""
        if background is None:
            return []
        several = isinstance(background, list | tuple) and not any(isinstance(y, list | tuple) for y in background)
        several = several and all(len(getattr(y, "shape", (0, 0))) >= 2 for y in background)
        wanted, aligned = self._labels, []
        for data in background if several else [background]:
            source = prepared_source(data) if isinstance(data, Prepared) else read(data, "background")
            order = _order(wanted, source.labels, "background", "X")
            if isinstance(source, Rows) and not isinstance(data, Prepared):
                data = source.data if order is None else source.reordered(order, wanted).data
            elif order is not None:
                raise ValueError("background has the columns of X in another order. Reorder X to match it.")
            aligned.append(data)
        return aligned

    def _points(self, X: Any) -> Any:
        check_is_fitted(self)
        points = self._validated(X, reset=False)
        order = _order(getattr(self, "_labels", None), _labels_of(X), "X", "the fitted data")
        return points if order is None else points[:, order]


class PSSCovariance(_PSSEstimator):
    """Covariance of a target, estimated with the help of a background.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    fit_ : pss.Fit
    location_ : ndarray, shape (p,)
    covariance_, precision_ : ndarray, shape (p, p)
        Formed each time that they are read, and never stored.
    """

    @property
    def covariance_(self) -> np.ndarray:
        """The dense covariance matrix."""
        check_is_fitted(self)
        return self.fit_.covariance.dense()

    @property
    def precision_(self) -> np.ndarray:
        """Its inverse."""
        check_is_fitted(self)
        return self.fit_.covariance.precision()

    def score(self, X: Any, y: Any = None) -> float:
        """Mean Gaussian log-likelihood of samples.

        Parameters
        ----------
        X : array, frame or sparse matrix, shape (n, p)
        y : ignored

        Returns
        -------
        float
        """
        points = self._points(X)
        return float(np.mean(self.fit_.covariance.log_prob(points)))

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Squared Mahalanobis distances from `location_`.

        Parameters
        ----------
        X : array, frame or sparse matrix, shape (n, p)

        Returns
        -------
        ndarray, shape (n,)
        """
        points = self._points(X)
        return self.fit_.covariance.mahalanobis(points)


@dataclass(eq=False, repr=False, kw_only=True)
class PSSTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _PSSEstimator):
    """Scores on what is distinct to a target, on what it shares with a background, or on their contrast.

    Parameters
    ----------
    n_components : int, optional
        By default all that the subspace has. If it has fewer, a warning says so and the rest are zero, so
        that every fold of a search gives the same columns.
    onto : {"distinct", "shared", "contrast"}
    {shared}

    Attributes
    ----------
    fit_ : pss.Fit
    location_ : ndarray, shape (p,)
    components_ : ndarray, shape (n_components, p)
    """

    n_components: int | None = None
    onto: str = "distinct"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, *, background: Any = None, groups: Any = None, weights: Any = None) -> Self:
        """Fit to a target; the arguments are those of `PSSCovariance.fit`."""
        super().fit(X, background=background, groups=groups, weights=weights)
        found = basis_of(self.fit_, self.onto, None).T
        wanted = len(found) if self.n_components is None else whole_number(self.n_components, "n_components", 1)
        if wanted > len(found):
            warnings.warn(
                f"n_components={wanted}, but the {self.onto} subspace has {len(found)}; the rest are zero. "
                "Ask for fewer, or choose another onto=.",
                UserWarning,
                stacklevel=2,
            )
        self.components_ = np.pad(found[:wanted], [(0, max(wanted - len(found), 0)), (0, 0)])
        self._n_features_out = wanted
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Centred scores.

        Parameters
        ----------
        X : array, frame or sparse matrix, shape (n, p)

        Returns
        -------
        ndarray, shape (n, n_components)
        """
        rows, _ = read_points(self._points(X), "X", self.location_, None)
        return map_filled(lambda block: scores(block, self.location_, self.components_.T), rows, self.fit_.covariance)


for _estimator in (PSSCovariance, PSSTransformer):
    _estimator.__doc__ = (_estimator.__doc__ or "").replace("{shared}", _SHARED_DOC)


def _labels_of(X: Any) -> Labels | None:
    """Return a frame's column names. scikit-learn keeps only those that are text."""
    return (
        Labels(tuple(X.columns), "pandas") if hasattr(X, "columns") and len(set(X.columns)) == len(X.columns) else None
    )


def _order(wanted: Labels | None, given: Labels | None, argument: str, reference: str) -> list[int] | None:
    """Align by name. Numbers that have nothing in common with the other side's names are only positions."""
    if wanted is None or given is None:
        return None
    named = all(isinstance(name, str) for name in wanted.names)
    if (
        not named
        and set(wanted.names) != set(given.names)
        and tuple(range(len(given.names))) in (wanted.names, given.names)
    ):
        return None
    return matching_order(wanted, given, argument, reference)


def _rough_noise(data: Any, center: bool, fewest: int) -> float | None:
    """Return a noise level for data too small to estimate one, or None if they are large enough."""
    rows = data.toarray() if issparse(data) else np.asarray(data)
    if min(len(rows) - center, rows.shape[1]) >= fewest:
        return None
    # With fewer rows than features, a noise eigenvalue is about p / n times the level.
    values = np.linalg.svdvals(rows - rows.mean(axis=0) * center) ** 2 / max(len(rows) - center, rows.shape[1])
    resolved = values[values > 1e-6 * values[0]]
    return float(resolved[-1]) if len(resolved) else 1.0


def _warn_if_untransformed(target: Any, backgrounds: list[Any]) -> None:
    """Recognise a standardised X beside a background that is plainly in other units."""
    dense = [data for data in backgrounds if isinstance(data, np.ndarray) and data.shape[1:] == target.shape[1:]]
    if not dense or issparse(target) or np.abs(target.mean(axis=0)).max() > 1e-4:
        return
    spread = target.std(axis=0)
    if not np.allclose(spread[spread > 0], 1, atol=1e-4):
        return
    for data in dense:
        far = (np.abs(data.mean(axis=0)) > 5) | (np.abs(np.log(data.std(axis=0) + 1e-30)) > np.log(10))
        if far.mean() > 0.5:
            warnings.warn(
                "X is standardised, but background is on another scale. A Pipeline does not transform it "
                "unless it is passed to fit and the Pipeline has transform_input=['background'].",
                UserWarning,
                stacklevel=3,
            )
