"""Real series with and without `time_series`: likelihood, false alarms, and portfolios with their turnover."""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import isotonic_regression

import pss
from benchmarks.peer import cross_validated_shrinkage
from benchmarks.problems import SIZES, in_time_order, problems, splits
from benchmarks.protocols import negative_log_likelihood, risk, stock_windows, table
from pss._input.rows import Rows
from pss._methods.adaptive.time_series import history_weight
from pss._steps.serial_correlation import serial_correlation

HALF_LIFE, FOLDS = 126, 5


def adaptive(x, y, time_series=True):
    return pss.estimate_covariance(x, y, method="adaptive", time_series=time_series).dense()


def peer_with_our_blend(x, y, groups=None):
    serial = serial_correlation(Rows("x", x, np.empty(0)).centred(True), x.var(axis=0))
    weight = history_weight(serial)
    return (1 - weight) * cross_validated_shrinkage(x, y, groups) + weight * adaptive(y, None)


def weighted_nonlinear_shrinkage(x, y):
    """A rival for portfolios that needs no split: all days, each at a common volatility, with decaying weights."""
    days = np.vstack([y, x])
    days = days - days.mean(axis=0)
    days = days / np.sqrt(np.mean((days / days.std(axis=0)) ** 2, axis=1, keepdims=True))
    weights = 0.5 ** (np.arange(len(days))[::-1] / HALF_LIFE)
    days = days * np.sqrt(weights / weights.sum())[:, None]
    scales = np.linalg.norm(days, axis=0)
    days, folds = days / scales, np.arange(len(days)) % FOLDS
    held_out = 0
    for fold in range(FOLDS):
        vectors = np.linalg.eigh(days[folds != fold].T @ days[folds != fold])[1]
        held_out = held_out + np.sum((days[folds == fold] @ vectors) ** 2, axis=0)
    vectors = np.linalg.eigh(days.T @ days)[1] * scales[:, None]
    return vectors * isotonic_regression(held_out).x @ vectors.T


def likelihoods_and_false_alarms(data):
    def scores(x, y, held, groups):
        estimates = adaptive(x, y), adaptive(x, y, False), peer_with_our_blend(x, y, groups)
        peer = negative_log_likelihood(cross_validated_shrinkage(x, y, groups), x, held)
        alarms = [
            np.mean(pss.fit(x, y, method="adaptive", time_series=on).p_value(held) <= 0.05) for on in (True, False)
        ]
        return [*(negative_log_likelihood(estimate, x, held) - peer for estimate in estimates), *alarms]

    def rows():
        for name, problem in data.items():
            for n in SIZES if in_time_order(problem) else ():
                *losses, with_option, without = np.mean([scores(*split) for split in splits(problem, n)], axis=0)
                yield [name, str(n), *(f"{loss:+.3f}" for loss in losses), f"{with_option:.0%}", f"{without:.0%}"]

    header = ["series", "rows", "loss minus the peer's", "without the option", "the peer with our blend"]
    table([*header, "p-values of 0.05 or less", "without the option"], rows())


def portfolios(folder):
    """Rebalance every month. The turnover is the sum of the absolute changes of the weights."""
    windows = list(stock_windows(folder, step=21))
    estimators = {
        "adaptive, time_series=True": adaptive,
        "adaptive": lambda x, y: adaptive(x, y, False),
        "cross-validated shrinkage": cross_validated_shrinkage,
        "weighted nonlinear shrinkage of all days": weighted_nonlinear_shrinkage,
    }
    rows, first = [], None
    for name, estimator in estimators.items():
        risks, expected, weights = [], [], []
        for x, y, following in windows:
            estimate = estimator(x, y)
            solution = np.linalg.solve(estimate, np.ones(len(estimate)))
            risks.append(risk(estimate, x, following))
            expected.append(100 * (252 / solution.sum()) ** 0.5)
            weights.append(solution / solution.sum())
        first = np.array(risks) if first is None else first
        error, turnover = (
            np.std(risks - first, ddof=1) / len(risks) ** 0.5,
            np.abs(np.diff(weights, axis=0)).sum(axis=1),
        )
        rows.append([name, f"{np.mean(risks):.2f}", f"{error:.2f}", f"{turnover.mean():.2f}"])
        rows[-1].append(f"{np.median(np.divide(risks, expected)):.2f}")
    table(
        [
            f"{len(windows)} months",
            "yearly risk",
            "standard error against the first",
            "turnover",
            "realised over expected",
        ],
        rows,
    )


def main(folder):
    likelihoods_and_false_alarms(problems(folder))
    portfolios(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
