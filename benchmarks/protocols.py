"""The real data sets, and how an estimate is scored on each."""

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score


def arrays(folder, name, *keys):
    with np.load(folder / f"{name}.npz") as archive:
        return [archive[key].astype(float) if archive[key].dtype.kind == "f" else archive[key] for key in keys]


def stock_windows(folder, target_days=63, background_days=378, step=63):
    """Yield (target, background, the next 21 days) of log-returns, for the tickers with no gap."""
    prices, tickers = arrays(folder, "sp500_prices_2010_2022", "adj_close", "tickers")
    returns = np.diff(np.log(prices[:, np.isfinite(prices).all(axis=0) & (tickers != "AMCR")]), axis=0)
    for t in range(target_days + background_days, len(returns) - 21, step):
        start = t - target_days
        yield returns[start:t], returns[start - background_days : start], returns[t : t + 21]


def held_out(folder, name):
    """Return the first 60 target rows, the background, and the other target rows."""
    target, background = arrays(folder, name, "target", "background")
    return target[:60], background, target[60:]


def risk(covariance, target, test):
    """Yearly standard deviation, in percent, of the minimum-variance portfolio."""
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return 100 * 252**0.5 * np.std(test @ weights / weights.sum(), ddof=1)


def negative_log_likelihood(covariance, target, test):
    """Gaussian, for each feature of a test row, centred by the training mean."""
    centred, (sign, logdet) = test - target.mean(axis=0), np.linalg.slogdet(covariance)
    distances = np.sum(centred.T * np.linalg.solve(covariance, centred.T), axis=0)
    return (np.log(2 * np.pi) + (logdet + distances.mean()) / len(covariance)) / 2 if sign > 0 else np.inf


def standardised(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def separation(scores, labels):
    """Five-fold accuracy of linear discriminant analysis on two scores."""
    return cross_val_score(LinearDiscriminantAnalysis(), np.real(scores)[:, :2], labels, cv=5).mean()


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
