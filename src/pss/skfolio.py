"""A covariance estimator for skfolio's priors and optimisers."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from skfolio.moments import BaseCovariance
from sklearn.utils.validation import check_is_fitted

from pss._core.fitting import fit as fit_model
from pss._core.sklearn_input import as_table, record_features, warn_if_background, without_default_labels
from pss._input.containers import LabelledTable, unwrap
from pss._input.labels import data_frame
from pss._input.new_rows import map_rows, read_new_rows
from pss._input.option_checks import whole_number
from pss._input.options import MethodName, Missing
from pss._input.rows import rows_of
from pss._input.selection import select_part
from pss._input.time_order import require_oldest_first
from pss._result.covariance import labels_of

__all__ = ["PSSCovariance"]

_MIN_HISTORY = 6


class PSSCovariance(BaseCovariance):
    """The covariance of a window's latest returns, estimated with the help of its earlier ones.

    Parameters
    ----------
    recent : int
        The last so many rows are the target, and the earlier ones the background.
    method : {"adaptive", "paper"}
    missing : {"refuse", "estimate"}
        As in `pss.fit`.
    max_rank : int, optional
        As in `pss.fit`.
    heavy_tails : bool, optional
        As in `pss.fit`.
    time_series : bool, optional
        As in `pss.fit`, but by default on for the adaptive method.

    Attributes
    ----------
    covariance_ : ndarray, shape (p, p)
        Positive definite by construction. With ``missing="estimate"``, an asset that has no return in the window,
        as before it is listed, has NaN in its row and column. skfolio then leaves it out of a portfolio.
    location_ : ndarray, shape (p,)
    fit_ : pss.Fit
        Of the assets that have a return.
    """

    # Also for an estimator that was pickled before these options existed.
    heavy_tails: bool | None = None
    time_series: bool | None = None

    def __init__(
        self,
        recent: int = 63,
        *,
        method: MethodName = "adaptive",
        missing: Missing = "refuse",
        max_rank: int | None = None,
        heavy_tails: bool | None = None,
        time_series: bool | None = None,
    ) -> None:
        super().__init__(nearest=False)
        self.recent, self.method, self.missing, self.max_rank = recent, method, missing, max_rank
        self.heavy_tails, self.time_series = heavy_tails, time_series

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "estimate"
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a window of returns.

        Parameters
        ----------
        X : array or frame, shape (days, p)
            Oldest first. It needs at least `recent` + 6 rows.
        y : ignored

        Returns
        -------
        self
        """
        recent, table = whole_number(self.recent, "recent", minimum=2), as_table(X, "X")
        days = table.values.shape[0]
        require_oldest_first(table.index, "X")
        if getattr(y, "shape", (days,))[0] != days:  # a prior passes factor returns for the same days
            warn_if_background(y, table, "Put the history first in X: PSSCovariance(recent).fit(history and then X).")
        if days < recent + _MIN_HISTORY:
            raise ValueError(
                f"X has {days} rows, but recent={recent} needs at least {recent + _MIN_HISTORY}, so that "
                "some are history. Lengthen the training window, or lower recent."
            )
        if isinstance(table.values, np.ndarray):  # skfolio works in double precision
            table = replace(table, values=table.values.astype(np.float64, copy=False))
        listed = _listed_assets(table) if self.missing == "estimate" else None
        latest, history = (
            select_part(table, rows, listed) for rows in (np.arange(days - recent, days), np.arange(days - recent))
        )
        options = {name: getattr(self, name) for name in ("method", "missing", "max_rank", "heavy_tails")}
        options["time_series"] = self.method == "adaptive" if self.time_series is None else self.time_series
        self.fit_ = fit_model(latest, history, **options)
        record_features(self, table)
        self._labels, assets = table.labels, table.values.shape[1]
        listed = np.arange(assets) if listed is None else listed
        self.location_, covariance = np.full(assets, np.nan), np.full((assets, assets), np.nan)
        self.location_[listed], covariance[np.ix_(listed, listed)] = (
            self.fit_.covariance.mean,
            self.fit_.covariance.dense(),
        )
        self._set_covariance(covariance)
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """skfolio's mean log-likelihood of new returns, shape (days, p), whose assets are aligned by name."""
        return float(super().score(self._align(X_test), y))

    def mahalanobis(self, X: Any = None, **deprecated: Any) -> Any:
        """skfolio's squared distances of new returns, shape (days, p) or (p,), whose assets are aligned by name."""
        if X is None:
            return super().mahalanobis(**{name: self._align(value) for name, value in deprecated.items()})
        return super().mahalanobis(self._align(X), **deprecated)

    def _align(self, returns: Any) -> Any:
        """Return the returns in the fit's order. skfolio itself scores rows with missing values."""
        check_is_fitted(self, "covariance_")
        labels = getattr(self, "_labels", labels_of(self.fit_.covariance))  # an earlier release pickled none
        if isinstance(returns, list | tuple) or type(returns) is np.ndarray:
            return returns
        table = without_default_labels(
            unwrap(returns, "X") if len(returns.shape) == 1 else as_table(returns, "X"), labels
        )
        rows, single = read_new_rows(table, "X", self.location_, labels)
        values = map_rows(lambda block: block, rows, allow_missing=True)
        named = hasattr(self, "feature_names_in_") and table.labels is not None
        return values[0] if single else data_frame("pandas", values, self.feature_names_in_, None) if named else values


def _listed_assets(table: LabelledTable) -> np.ndarray | None:
    """Return the columns that have a return, or None if all have or none has."""
    blocks = rows_of(table, "X").blocks(columns=False)
    listed = np.any([~np.isnan(np.asarray(block)).all(axis=0) for _, block in blocks], axis=0)
    return np.flatnonzero(listed) if listed.any() and not listed.all() else None
