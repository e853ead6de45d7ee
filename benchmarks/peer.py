"""The strongest covariance peer that we know: linear shrinkage toward the background, tuned by cross-validation.

Its estimate is ``level * D (I + a S_X + b S_Y) D``, where both sample covariances are taken in the units D.
"""

import itertools

import numpy as np

TARGET_WEIGHTS = np.append(0, np.geomspace(1e-2, 1e7, 46))
# Of three grids tried, this gives the peer its lowest risk on the rolling stock test.
BACKGROUND_WEIGHTS = np.append(0, 10 ** np.append(0.35 * np.arange(11) - 1.5, np.arange(5, 13) / 2))
BACKGROUND_SHARES = (None, 0.1, 0.5, 1.0)  # in D^2; None is one unit for all features


def _units(rows, pattern, share):
    variances = rows.var(axis=0)
    if share is None:
        return np.full_like(variances, variances.mean() ** 0.5)
    return np.sqrt(variances + share * (pattern * variances.mean() - variances))


def _fold_terms(train, held, strengths, directions):
    """Return the log determinant and the summed distances of the held-out rows, for every pair (b, a)."""
    m, stacked = len(train), np.vstack([train / len(train) ** 0.5, held])
    along = stacked @ directions
    across = stacked - along @ directions.T
    growth = 1 + BACKGROUND_WEIGHTS[:, None] * strengths
    inner = across @ across.T + np.stack([along / g @ along.T for g in growth])
    values, turns = np.linalg.eigh(inner[:, :m, :m])
    raised = 1 + TARGET_WEIGHTS[:, None] * values.clip(0)[:, None, :]
    energies = np.square(inner[:, m:, :m] @ turns).sum(axis=1)[:, None, :]
    distances = np.einsum("bii->b", inner[:, m:, m:])[:, None] - TARGET_WEIGHTS * (energies / raised).sum(axis=2)
    return np.log(growth).sum(axis=1)[:, None] + np.log(raised).sum(axis=2), distances


def cross_validated_shrinkage(x, y, groups=None):
    """Return the dense estimate for the target x. Rows of one group stay in one of the five folds."""
    folds, p = (np.arange(len(x)) if groups is None else groups) % 5, x.shape[1]
    pattern = y.var(axis=0)
    pattern = pattern.clip(np.quantile(pattern[np.ptp(y, axis=0) > 0], 0.01))
    spectra = {}
    for standardised in (False, True):
        scaled = (y - y.mean(axis=0)) / np.sqrt(len(y) * (pattern if standardised else pattern.mean()))
        _, singular, right = np.linalg.svd(scaled, full_matrices=False)
        spectra[standardised] = singular**2, right.T
    pattern = pattern / pattern.mean()

    volumes, distances = np.zeros((2, len(BACKGROUND_SHARES), len(BACKGROUND_WEIGHTS), len(TARGET_WEIGHTS)))
    for (i, share), fold in itertools.product(enumerate(BACKGROUND_SHARES), np.unique(folds)):
        train, held = x[folds != fold], x[folds == fold]
        mean, units = train.mean(axis=0), _units(train, pattern, share)
        logdet, distance = _fold_terms((train - mean) / units, (held - mean) / units, *spectra[share is not None])
        volumes[i] += len(held) * (logdet + 2 * np.log(units).sum())
        distances[i] += distance
    losses = volumes / x.size + np.log(np.where(distances > 0, distances, np.inf))
    best = i, j, k = np.unravel_index(losses.argmin(), losses.shape)
    units, (strengths, directions) = _units(x, pattern, BACKGROUND_SHARES[i]), spectra[i > 0]
    shape = np.eye(p) + TARGET_WEIGHTS[k] * np.cov((x / units).T, bias=True)
    shape += BACKGROUND_WEIGHTS[j] * directions * strengths @ directions.T
    return distances[best] / x.size * shape * np.outer(units, units)
