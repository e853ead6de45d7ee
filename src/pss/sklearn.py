"""scikit-learn estimators: a covariance estimator and a transformer."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from pss._core.fitting import fit as fit_model
from pss._core.prepared import Prepared, prepared_source
from pss._core.sklearn_input import (
    as_background,
    as_table,
    new_table,
    record_features,
    warn_if_background,
    without_default_labels,
)
from pss._input.containers import LabelledTable
from pss._input.fixed_parameters import split_fixed_parameters
from pss._input.new_rows import map_rows
from pss._input.option_checks import whole_number
from pss._input.options import KEYWORDS, Keywords, Options
from pss._input.reading import read, reconcile
from pss._input.user_warnings import warn
from pss._input.weights import split_weights
from pss._linalg.factored import scores
from pss._methods.registry import method_for
from pss._result.covariance import allows_missing, labels_of, map_imputed, read_samples, with_fields
from pss._result.fit import Fit, Subspace, basis_of

__all__ = ["PSSCovariance", "PSSTransformer"]

_SHARED_DOC = """background : data set, or list of data sets, optional
        Anything that `pss.fit` takes. Cross-validation leaves it whole, but a `Pipeline` does not transform
        it. Without one here or in `fit`, the estimate uses X alone.
    method, center, ranks, noise, shared_rank, alpha, margin, spikes, max_rank, solver, seed, missing, heavy_tails
        As in `pss.fit`. Under the paper's method, data with under four rows or columns, too few to
        measure the noise, get the level that their smallest sample eigenvalue suggests.
    time_series
        As in `pss.fit`."""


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
        X : array, frame, AnnData or sparse matrix, shape (n, p)
            Columns with names are aligned by name, here and in the other methods.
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
        table, given = as_table(X, "X"), self.background if background is None else background
        n = table.values.shape[0]
        if table.values.ndim != 2:
            raise ValueError(f"X has shape {tuple(table.values.shape)}, but must be (samples, features). Reshape it.")
        if given is None:
            name = type(self).__name__
            warn_if_background(y, table, f"Write {name}(background).fit(X), or fit(X, background=(background,)).")
        if getattr(background, "shape", (None,))[0] == n:
            warn(
                "background has as many rows as X, so cross-validation may have sliced it along with X. "
                "Pass it in a tuple, background=(Y,), which is left whole."
            )
        backgrounds = [_read_background(data, table) for data in _as_list(given)]
        _warn_if_untransformed(table, backgrounds)
        if n == 1 and not (self.method == "adaptive" and backgrounds):
            raise ValueError("X has 1 sample, which shows no spread. Pass more, or a background and method='adaptive'.")
        if n == 1 and self.center:
            self.fit_ = self._fit_single_row(table, backgrounds[0])
        else:
            self.fit_ = self._fit_tables(table, backgrounds, groups, weights)
        record_features(self, table)
        self.location_ = self.fit_.covariance.mean
        return self

    def _fit_tables(self, table: LabelledTable, backgrounds: list[Any], groups: Any, weights: Any) -> Fit:
        sets = [table, *backgrounds]
        fixed = split_fixed_parameters(self.ranks, self.noise, max(len(sets), 2))[: len(sets)]
        noise = [
            self._noise_of_tiny_table(data, own) if one.noise is None else one.noise
            for data, one, own in zip(sets, fixed, split_weights(weights, len(sets)), strict=True)
        ]
        options = {name: getattr(self, name) for name in KEYWORDS} | {"groups": groups, "weights": weights}
        options |= {"ranks": [one.rank for one in fixed], "noise": noise}
        if not backgrounds:  # a search may try these with and without one
            options |= {name: getattr(Keywords, name) for name in ("shared_rank", "alpha", "margin")}
        return fit_model(table, backgrounds[0] if len(backgrounds) == 1 else backgrounds or None, **options)

    def _noise_of_tiny_table(self, data: Any, weights: Any) -> float | None:
        """Return a noise level for a table too small to estimate one, as scikit-learn's own checks need."""
        needed = method_for(Options(method=self.method)).min_eigenvalues
        if (
            not isinstance(data, LabelledTable)
            or min(data.values.shape[-2] - self.center, data.values.shape[-1]) >= needed
        ):
            return None
        settings = {"center": self.center, "missing": self.missing, "weights": weights}
        plain = fit_model(data, ranks=(0, None), noise=(_NO_NOISE, None), **settings)
        # With fewer rows than features, a noise eigenvalue is about p / n times the level.
        values = plain.target_eigenvalues * min(1, (plain.n_target - self.center) / data.values.shape[-1])
        return float(values[values > 1e-6 * values[0]][-1])

    def _fit_single_row(self, table: LabelledTable, background: Any) -> Fit:
        """A single row, such as a rare class, has no variance, so it gets the first background's covariance."""
        warn("X has a single row, so its covariance is that of the background.")
        data = prepared_source(background) if isinstance(background, Prepared) else background
        _, data = reconcile([read(table, "X"), read(data, "background")])[0]
        options = {name: getattr(self, name) for name in ("method", "max_rank", "missing", "seed", "heavy_tails")}
        of_background = fit_model(data, **options)
        rows, _ = read_samples(table, of_background.covariance)
        row = map_rows(lambda block: block, rows, allows_missing(of_background.covariance))[0]
        mean = np.where(np.isnan(row), of_background.covariance.mean, row)
        return replace(of_background, covariance=with_fields(of_background.covariance, mean=mean))

    def _new_rows(self, X: Any) -> LabelledTable:
        check_is_fitted(self)
        return new_table(self, X, labels_of(self.fit_.covariance))


_NO_NOISE = 1e-30  # a level that float32 still holds, and that lies under every eigenvalue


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

    def __dir__(self) -> list[str]:
        """Leave out the dense matrices: scikit-learn reads every attribute that is listed, to display an estimator."""
        return [
            name for name in object.__dir__(self) if name not in ("covariance_", "precision_") and hasattr(self, name)
        ]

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
        points = self._new_rows(X)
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
        points = self._new_rows(X)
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
    onto: Subspace = "distinct"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, *, background: Any = None, groups: Any = None, weights: Any = None) -> Self:
        """Fit to a target; the arguments are those of `PSSCovariance.fit`."""
        super().fit(X, y, background=background, groups=groups, weights=weights)
        directions = basis_of(self.fit_, self.onto, None).T
        wanted = len(directions) if self.n_components is None else whole_number(self.n_components, "n_components", 1)
        if wanted > len(directions):
            warn(
                f"n_components={wanted}, but the {self.onto} subspace has {len(directions)}; the rest are zero. "
                "Ask for fewer, or choose another onto=."
            )
        elif not wanted:
            warn(f"The {self.onto} subspace is empty, so transform gives no columns. Try onto='contrast'.")
        self.components_ = np.pad(directions[:wanted], [(0, max(wanted - len(directions), 0)), (0, 0)])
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
        points = self._new_rows(X)
        rows, _ = read_samples(points, self.fit_.covariance)
        return map_imputed(lambda block: scores(block, self.location_, self.components_.T), rows, self.fit_.covariance)


for _estimator in (PSSCovariance, PSSTransformer):
    _estimator.__doc__ = (_estimator.__doc__ or "").replace("{shared}", _SHARED_DOC)


def _as_list(background: Any) -> list[Any]:
    """Tell several backgrounds from one that is written as nested lists."""
    if not isinstance(background, list | tuple):
        return [] if background is None else [background]
    tables = all(not isinstance(y, list | tuple) and len(getattr(y, "shape", (0, 0))) >= 2 for y in background)
    return list(background) if tables else [background]


def _read_background(background: Any, table: LabelledTable) -> Any:
    data = as_background(background)
    return without_default_labels(data, table.labels) if isinstance(data, LabelledTable) else data


def _warn_if_untransformed(table: LabelledTable, backgrounds: list[Any]) -> None:
    """Recognise a standardised X beside a background that is plainly in other units."""
    target, theirs = table.values, [data.values for data in backgrounds if isinstance(data, LabelledTable)]
    dense = [data for data in theirs if isinstance(data, np.ndarray) and data.shape[1:] == target.shape[1:]]
    if not dense or not isinstance(target, np.ndarray) or not np.isfinite(target).all():
        return
    spread = target.std(axis=0)
    if np.abs(target.mean(axis=0)).max() > 1e-4 or not np.allclose(spread[spread > 0], 1, atol=1e-4):
        return
    for data in dense:
        far = (np.abs(data.mean(axis=0)) > 5) | (np.abs(np.log(data.std(axis=0) + 1e-30)) > np.log(10))
        if far.mean() > 0.5:
            warn(
                "X is standardised, but background is on another scale. A Pipeline does not transform it "
                "unless it is passed to fit and the Pipeline has transform_input=['background']."
            )
