"""A covariance estimator for skfolio's priors and optimisers."""

from typing import Any, Self

import numpy as np
from skfolio.moments import BaseCovariance
from sklearn.utils.validation import validate_data

from pss._fit import fit as fit_model
from pss._input.numbers import whole_number

__all__ = ["PSSCovariance"]

_FEWEST_HISTORY = 6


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

    Attributes
    ----------
    covariance_ : ndarray, shape (p, p)
        Positive definite by construction.
    location_ : ndarray, shape (p,)
    fit_ : pss.Fit
    """

    def __init__(
        self, recent: int = 63, *, method: str = "adaptive", missing: str = "refuse", max_rank: int | None = None
    ) -> None:
        super().__init__(nearest=False)
        self.recent, self.method, self.missing, self.max_rank = recent, method, missing, max_rank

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
        recent, index = whole_number(self.recent, "recent", least=2), getattr(X, "index", None)
        if getattr(index, "inferred_type", "").startswith(("date", "period")) and not X.index.is_monotonic_increasing:
            raise ValueError(
                "X is not in order of time, so its last rows are not the recent ones. Sort it, oldest first."
            )
        returns = validate_data(self, X, dtype=np.float64, ensure_all_finite=False)
        if len(returns) < recent + _FEWEST_HISTORY:
            raise ValueError(
                f"X has {len(returns)} rows, but recent={recent} needs at least {recent + _FEWEST_HISTORY}, so that "
                "some are history. Lengthen the training window, or lower recent."
            )
        options = {"method": self.method, "missing": self.missing, "max_rank": self.max_rank}
        self.fit_ = fit_model(returns[-recent:], returns[:-recent], **options)
        self.location_ = self.fit_.covariance.mean
        self._set_covariance(self.fit_.covariance.dense())
        return self
