"""The adaptive method as `docs/adaptive.md` states it, with p x p matrices and a loop over the folds.

It shares no code with the package. It takes centred, complete data with no constant column and no shared rows.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize

from tests.oracle import bulk_quantiles, debias, phi


def eigenpairs(matrix):
    """Those that are not only rounding, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1]
    return values[kept], vectors[:, kept]


def in_units(matrix, variances):
    return matrix / np.sqrt(np.outer(variances, variances))


def edge(n, p, removed):
    rows, c = n - removed, (p - removed) / (n - removed)
    return ((1 + c**0.5) ** 2 + 0.9793 * rows ** (-2 / 3) * c ** (-1 / 6) * (1 + c**0.5) ** (4 / 3)) * rows / n


def negative_log_density(rows, covariance):
    return (np.linalg.slogdet(covariance)[1] + np.sum(rows.T * np.linalg.solve(covariance, rows.T), axis=0)) / 2


# Noise levels


def data_set(rows):
    n, p = len(rows) - 1, rows.shape[1]
    S, k = np.cov(rows.T), min(32, min(n, p) // 2)
    units = variances = np.diag(S)
    values, vectors = (part[..., :k] for part in eigenpairs(in_units(S, units)))
    edges = edge(n, p, np.arange(k))
    loadings, spikes = vectors * np.sqrt(np.outer(units, values)), np.sum(values > edges)
    for _ in range(3):
        spiked = values > edges
        freedom, squares = n - spiked.sum(), vectors[:, spiked] ** 2
        left = (1 - units * (squares @ values[spiked]) / variances) * n / freedom / (1 - squares.sum(axis=1)).clip(0.1)
        floor = 0.05 * np.minimum(variances, np.exp(np.log(variances).mean())) * np.exp(np.log(left).mean())
        residuals = np.maximum(variances * left, floor)
        start, C, units = vectors * np.sqrt(units / residuals)[:, None], in_units(S, residuals), residuals
        values, vectors = eigenpairs(C @ start @ np.linalg.solve(start.T @ C @ start, start.T @ C))
    centred = rows - rows.mean(axis=0)
    kurtosis = np.mean(centred**4, axis=0) / variances**2
    return SimpleNamespace(
        rows=centred, n=n, p=p, S=S, variances=variances, residuals=residuals, freedom=freedom, loadings=loadings,
        spikes=spikes, kurtosis=kurtosis, mean=rows.mean(axis=0),
    )  # fmt: skip


def noise_levels(data, sampling, guides):
    logs, prior = np.log(data.residuals) - np.log(data.residuals).mean(), 0
    if guides and np.ptp(guide := np.log(guides).mean(axis=0)) > 1e-9:
        guide = guide - guide.mean()
        slope = guide @ logs / (guide @ guide)
        variance = np.mean((logs - slope * guide) ** 2) / (guide @ guide)
        prior = guide * (np.clip(slope - 9 * variance / slope, 0, 1) if slope > 0 else 0)
    chance = np.mean(sampling * (1 + sampling / 2)) * (1 + 3 * np.sqrt(2 / data.p))
    spread = max(np.mean((logs - prior) ** 2) - chance, 0)
    data.reliance = spread / (spread + sampling)
    data.levels = np.exp(prior + data.reliance * (logs - prior))
    data.levels /= data.levels.mean()


def noise_refit(data):
    n, p = data.n, data.p
    (data.values, data.vectors), rank = eigenpairs(in_units(data.S, data.levels)), 0
    for _ in range(4):
        numbers, quantiles = bulk_quantiles(n - rank, p - rank)
        data.noise = n / (n - rank) * quantiles @ data.values[rank + numbers - 1] / (quantiles @ quantiles)
        rank = next(r for r in itertools.count() if r == min(n, p) // 2 or data.values[r] <= data.noise * edge(n, p, r))
    data.rank, data.threshold = rank, data.noise * edge(n, p, rank)


def has_white_bulk(data):
    bulk, (short, long) = data.values[data.rank :], sorted((data.n - data.rank, data.p - data.rank))
    return short >= 15 and long * (short * np.sum(bulk**2) / bulk.sum() ** 2 - 1) - short - 1 < 12


# Folds


def folds_of(X, groups):
    if groups is None:
        standard = X.rows / np.sqrt(X.variances)
        order = np.argsort(np.sum(standard**2, axis=1) + 1e-5 * (X.rows @ (X.loadings[:, 0] / X.variances)) ** 2)
        members = [order[fold::5] for fold in range(5)]
    else:
        members = [[] for _ in range(5)]
        for label in sorted(dict.fromkeys(groups), key=lambda label: -list(groups).count(label)):
            min(members, key=len).extend(np.flatnonzero(np.asarray(groups) == label))
    for held in members:
        train = np.delete(X.rows, held, axis=0)
        centred = (X.rows[held] - train.mean(axis=0)) / np.sqrt(1 + 1 / len(train))
        yield SimpleNamespace(index=held, train=train, S=np.cov(train.T), held=centred, n=len(train) - 1)


# The joint span


def detected(values, vectors, rank, c):
    kept = np.flatnonzero(values[:rank] > (1 + c**0.5) ** 2)
    spikes = debias(values[kept], c)
    return vectors[:, kept], spikes - 1, phi(spikes, c) ** 2


def with_leak(signal, trace, fitted=None):
    """The floor takes up what `fitted`, by default the signal itself, leaves of the trace."""
    values = np.linalg.eigvalsh(signal if fitted is None else fitted)
    floor = 1 + max(trace - len(signal) - values.sum(), 0) / max(len(signal) - np.sum(values > 1e-12 * values[-1]), 1)
    values, vectors = np.linalg.eigh(signal)
    return vectors * np.maximum(1 + values, floor) @ vectors.T


def joint_span(S, n, rank, others):
    """Return the estimate of Sigma - I from a sample covariance at unit noise, and the same without `others`."""
    c = len(S) / n
    Q, excess, cosines = detected(*eigenpairs(S), rank, c)
    alone = Q * (excess * cosines) @ Q.T
    if not others.size:
        return alone, alone
    rest = others - Q @ Q.T @ others
    whitener = linalg.inv(linalg.sqrtm(rest.T @ rest))
    outside, reach = rest @ whitener, Q.T @ others @ whitener
    reach /= np.sqrt(np.maximum(np.sum(reach**2, axis=1) * (1 - cosines), 1))[:, None]
    cross = Q @ ((excess * (1 - cosines))[:, None] * reach) @ outside.T
    outer = outside.T @ S @ outside - np.eye(others.shape[1]) + reach.T * (c * (1 - cosines) / excess) @ reach
    values, vectors = eigenpairs(alone + cross + cross.T + outside @ outer @ outside.T)
    ratio, outward, shrunk = others.shape[1] / n, np.sum((outside.T @ vectors) ** 2, axis=0), np.zeros(len(values))
    above = 1 + values > (1 + ratio**0.5) ** 2
    spikes = debias(1 + values[above], ratio)
    shrunk[above] = (spikes - 1) * phi(spikes, ratio) ** 2
    return vectors * ((1 - outward) * values + outward * shrunk) @ vectors.T, alone


def lent_by(data, levels):
    vectors, excess, cosines = detected(data.values / data.noise, data.vectors, data.rank, data.p / data.n)
    vectors = vectors * np.sqrt(data.levels / levels)[:, None]
    return vectors / np.linalg.norm(vectors, axis=0), excess * cosines


def is_gaussian(losses, X):
    _, excess, cosines = detected(X.values / X.noise, X.vectors, X.rank, X.p / X.n)
    return losses.var() < 2.5 * (X.p + np.sum((excess * (1 - cosines)) ** 2)) / 2


def spiked_model(X, Ys, folds):
    lent = [lent_by(Y, X.levels) for Y in Ys]
    others = np.hstack([np.zeros((X.p, 0)), *(vectors for vectors, _ in lent)])
    theirs = sum(vectors * strengths @ vectors.T for vectors, strengths in lent) / max(len(Ys), 1)
    units = X.levels * X.noise

    all_rows = joint_span(in_units(X.S, units), X.n, X.rank, others)

    def candidates(S, n):
        joint, alone = joint_span(in_units(S, units), n, X.rank, others)
        error = (np.trace(joint) ** 2 + np.sum(joint**2)) / n
        w = min(0.25, 2 * error / max(np.sum((theirs - joint) ** 2), 1e-16))
        signals = (joint, all_rows[0]), ((1 - w) * joint + w * theirs, all_rows[0]), (alone, all_rows[1])
        return [with_leak(signal, np.sum(X.variances / units), fitted) for signal, fitted in signals], w

    losses = []
    for fold in folds:
        own_units = units * np.maximum(np.diag(fold.S) / X.variances, 1 / X.n) ** X.reliance
        losses.append(
            [negative_log_density(fold.held, in_units(C, 1 / own_units)) for C in candidates(fold.S, fold.n)[0]]
        )
    apart, together, alone = np.hstack(losses)
    pools = bool(together.mean() < apart.mean() and is_gaussian(together, X))
    whole, w = candidates(X.S, X.n)
    white = whole[pools]
    return SimpleNamespace(
        covariance=in_units(white, 1 / units), losses=together if pools else apart, own_losses=alone, others=others,
        weights=[1 - pools * w, 0, pools * w], diagonal=units * np.linalg.eigvalsh(white)[0],
    )  # fmt: skip


# Units


def best_variances(own, held, patterns, n):
    """`own` has each fold's variances and then all rows'. Return the best shrunk ones, and the patterns' gain."""
    patterns = [np.ones(len(own[0])) if v is None else v / np.exp(np.log(v).mean()) + 0.001 for v in patterns]
    patterns += [np.exp(np.log(patterns).mean(axis=0))] if len(patterns) > 1 else []
    trials = []
    for prior in [1, *np.sqrt(patterns), *patterns]:
        for w in (w for w in (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1) if w >= 1 - n / 4):
            shrunk = [(1 - w) * v + w * prior * np.mean(v / prior) for v in own]
            losses = [np.sum(rows**2 / v + np.log(v), axis=1) / 2 for rows, v in zip(held, shrunk, strict=False)]
            trials.append((np.concatenate(losses).mean(), np.isscalar(prior), shrunk))
    loss, _, shrunk = min(trials, key=lambda trial: trial[0])
    return np.array(shrunk), min(loss for loss, flat, _ in trials if flat) - loss


def choose_units(X, Ys, folds):
    covariances, held = [*(fold.S for fold in folds), X.S], [fold.held for fold in folds]
    related = [np.corrcoef(np.log(X.variances), np.log(Y.variances))[0, 1] > 2.5 / np.sqrt(X.p) for Y in Ys]
    Ys = [
        Y if counts else SimpleNamespace(variances=None, residuals=None) for Y, counts in zip(Ys, related, strict=True)
    ]
    cap = 2 * X.variances * np.exp(20 / np.maximum(X.n / np.maximum(X.kurtosis, 1) - 3, 0.5))
    first = np.minimum(best_variances([*map(np.diag, covariances)], held, [Y.variances for Y in Ys], X.n)[0][-1], cap)
    parts = [
        in_units(Z.loadings @ Z.loadings.T, first) / np.mean(Z.variances / first)
        for Z in (X, *itertools.compress(Ys, related))
    ]
    k = min(X.spikes, 16, min(X.n, X.p) // 4)
    leading = eigenpairs(parts[0] + sum(parts[1:]) / max(len(Ys), 1))[1][:, :k]
    residual = np.eye(X.p) - leading @ leading.T * np.sqrt(np.outer(1 / first, first))
    residual *= np.sqrt(X.n / (X.n - k) / np.maximum(1 - np.sum(leading**2, axis=1), 0.1))
    own = [np.diag(residual.T @ S @ residual) for S in covariances]
    units, gain = best_variances(own, [rows @ residual for rows in held], [Y.residuals for Y in Ys], X.n)
    return np.minimum(units, cap), gain


# The whole spectrum


def falling(totals, weights):
    """Isotonic means. An entry with no weight takes the next one's value, or else the last."""
    seen = np.flatnonzero(weights > 1e-3)
    fitted = optimize.isotonic_regression(totals[seen] / weights[seen], weights=weights[seen], increasing=False).x
    return fitted[np.searchsorted(seen, np.arange(len(totals))).clip(max=len(seen) - 1)]


def cross_validated(covariances, held, whitening):
    """Return an estimate for each fold and then for all rows, and their floor."""
    root, p, rows = linalg.sqrtm(whitening).real, len(whitening), sum(map(len, held))
    inverse = linalg.inv(root)
    ranks = [*(rows - len(part) - 1 for part in held), rows - 1]
    bases = [eigenpairs(inverse @ S @ inverse)[1][:, :rank] for S, rank in zip(covariances, ranks, strict=True)]
    totals, weights = np.zeros((2, min(rows, p) + 1))
    for basis, white in zip(bases, (part @ inverse for part in held), strict=False):
        k, energies = basis.shape[1], np.sum((white @ basis) ** 2, axis=0)
        totals[:k] += energies / rows
        weights[:k] += len(white) / rows
        totals[-1] += (np.sum(white**2) - energies.sum()) / rows
        weights[-1] += (p - k) * len(white) / rows
    variances, k = falling(totals, weights), bases[-1].shape[1]
    stretched = np.exp(np.interp(np.arange(k) * weights[:-1].sum() / k, np.arange(len(variances)), np.log(variances)))
    along, floor = [*(variances[: basis.shape[1]] for basis in bases[:-1]), stretched], variances[-1]
    return [root @ (floor * np.eye(p) + B * (v - floor) @ B.T) @ root for B, v in zip(bases, along, strict=True)], floor


def background_whitening(Ys, units, held):
    p, stacked = len(units), 0
    for Y in Ys:
        span = linalg.orth(Y.loadings / np.sqrt(units)[:, None])
        relevance = max(np.sum((held @ span) ** 2) / np.sum(held**2) - span.shape[1] / p, 1e-3)
        own = np.maximum(units, Y.variances / (1000 * np.exp(np.log(Y.variances / units).mean())))
        stacked = stacked + relevance * in_units(Y.S, own) / np.mean(Y.variances / own)
    basis = eigenpairs(stacked)[1]
    totals, whole, k = np.mean((held @ basis) ** 2, axis=0), np.sum(held**2) / len(held), basis.shape[1]
    variances = falling(np.append(totals, whole - totals.sum()), np.append(np.ones(k), p - k)) * p / whole
    variances /= np.sqrt(1 + variances / 30)
    return variances[-1] * np.eye(p) + basis * (variances[:-1] - variances[-1]) @ basis.T


def whole_spectrum(X, Ys, folds):
    units, units_gain = choose_units(X, Ys, folds)
    covariances = [in_units(S, units[-1]) for S in (*(fold.S for fold in folds), X.S)]
    held = [fold.held / np.sqrt(own) for fold, own in zip(folds, units, strict=False)]
    own, floor = cross_validated(covariances, held, np.eye(X.p))
    transferred = (
        cross_validated(covariances, held, background_whitening(Ys, units[-1], np.vstack(held)))[0] if Ys else own
    )
    blends = {}
    for w in (0, 0.25, 0.5, 0.75, 1):
        *in_folds, whole = (w * mine + (1 - w) * theirs for mine, theirs in zip(own, transferred, strict=True))
        scale = (
            sum(np.sum(rows.T * np.linalg.solve(C, rows.T)) for rows, C in zip(held, in_folds, strict=True))
            / X.rows.size
        )
        losses = [
            negative_log_density(f.held, scale * in_units(C, 1 / u))
            for f, C, u in zip(folds, in_folds, units, strict=False)
        ]
        blends[w] = np.concatenate(losses), scale * in_units(whole, 1 / units[-1])
    best = min(losses.mean() for losses, _ in blends.values())
    w = max(w for w, (losses, _) in blends.items() if losses.mean() <= best + 0.0025 * X.p)
    return SimpleNamespace(
        covariance=blends[w][1], losses=blends[w][0], own_losses=blends[1][0] + units_gain, weights=[0, w, 1 - w],
        diagonal=floor * units[-1],
    )  # fmt: skip


# Ranks


def promoted_rank(X, others):
    span = linalg.orth(others) if others.size else others
    reach = np.sqrt(X.p) * np.linalg.norm(span.T @ X.vectors[:, X.rank])
    return X.rank + int(X.values[X.rank] > X.threshold / 2 and reach > np.sqrt(span.shape[1]) + 2)


def reaches(data, rank):
    """Return which spikes have a direction, their phi, and its standard deviation by a numerical derivative."""
    larger = np.arange(rank)
    values = np.append(data.values[: data.rank], data.threshold)[:rank] / data.noise * data.n / (data.n - larger)
    c = (data.p - larger) / (data.n - larger)
    kept = np.flatnonzero(values > (1 + c**0.5) ** 2)
    spikes, c = debias(values[kept], c[kept]), c[kept]
    slope = np.maximum(1 - c / (spikes - 1) ** 2, 0.05)
    change = (
        (phi(spikes + 1e-6, c) ** 2 - phi(spikes - 1e-6, c) ** 2) / 2e-6 / (2 * np.sqrt(slope / (1 + c / (spikes - 1))))
    )
    return kept, phi(spikes, c), change * spikes * np.sqrt(2 / (slope * data.n))


def shared_rank(X, rank, Y):
    """Return the count, the cosines and the bar of each."""
    (own, phi_x, sd_x), (theirs, phi_y, sd_y), p = reaches(X, rank), reaches(Y, Y.rank), X.p
    if not len(own) or not len(theirs):
        return 0, np.zeros(0), np.zeros(1)
    moved = linalg.polar(Y.vectors[:, theirs] * np.sqrt(Y.levels / X.levels)[:, None])[0]
    left, cosines, right = np.linalg.svd(X.vectors[:, own].T @ moved, full_matrices=False)
    (x, var_x), (y, var_y) = (
        np.array(both) ** 2 @ v**2 for both, v in [((phi_x, sd_x), left), ((phi_y, sd_y), right.T)]
    )
    expected, taken = np.sqrt(x * y), np.arange(len(cosines))
    deviation = np.sqrt(var_x * y + var_y * x + (1 - x * y) ** 2 / p)
    chance = (np.sqrt(len(own) - taken) + np.sqrt(len(theirs) - taken) + 1) * np.sqrt((1 - x * y) / p)
    bars = np.max([expected - 2.5 * deviation, 0.6 * expected, chance], axis=0)
    return int(np.sum(cosines >= bars)), cosines, bars


# Anomalies, and the whole


def anomaly_model(X, Ys, diagonal, held_out):
    ridge, alone = np.diag(diagonal**0.4 * np.exp(0.6 * np.log(diagonal).mean())), []
    for Y in Ys:
        units = Y.levels * Y.noise
        signal = joint_span(in_units(Y.S, units), Y.n, Y.rank, np.zeros(0))[1]
        alone.append((Y.mean, in_units(with_leak(signal, np.sum(Y.variances / units)), 1 / units)))

    def score(rows, train=X.rows + X.mean):
        models = [(train.mean(axis=0), np.cov(train.T) + ridge), *alone]
        own, *away = (np.sum((rows - m).T * np.linalg.solve(C, (rows - m).T), axis=0) for m, C in models)
        return own / X.p / (((1 + np.min(away, axis=0)) / X.p) ** 0.25 if away else 1)

    rows = X.rows + X.mean
    left_out = np.concatenate([score(rows[index], np.delete(rows, index, axis=0)) for index in held_out])
    return score, lambda rows: (1 + np.sum(left_out >= score(rows)[:, None], axis=1)) / (1 + len(left_out))


def fit(target, backgrounds, groups=None):
    X, Ys = data_set(target), [data_set(rows) for rows in backgrounds]
    for Y in Ys:
        noise_levels(Y, 2 / Y.freedom, [])
    noise_levels(X, np.maximum(X.kurtosis - 1, 2) / X.freedom, [Y.levels for Y in Ys])
    for data in (X, *Ys):
        noise_refit(data)
    folds = list(folds_of(X, groups))
    spiked, blend = spiked_model(X, Ys, folds), whole_spectrum(X, Ys, folds)
    adequate = all(map(has_white_bulk, (X, *Ys))) and is_gaussian(spiked.losses, X)
    optimism = 3 * np.log(X.p) / len(target)

    def margin(differences):
        return 3 * differences.std(ddof=1) / np.sqrt(len(target))

    def spiked_wins(losses, rival):
        allowance = optimism + margin(losses - rival) if is_gaussian(losses, X) else -margin(losses - rival)
        return adequate or (X.n >= 9 and np.mean(losses - rival) <= allowance)

    chosen = spiked if spiked_wins(spiked.losses, blend.losses) else blend
    gains = (spiked if spiked_wins(spiked.own_losses, blend.own_losses) else blend).own_losses - chosen.losses
    held_out = [[row] for row in range(len(target))] if groups is None else [fold.index for fold in folds]
    score, p_value = anomaly_model(X, Ys, (spiked if adequate else blend).diagonal, held_out)
    rank, theirs = promoted_rank(X, spiked.others), []
    for Y in Ys:
        units = Y.levels * Y.noise
        signal = joint_span(in_units(Y.S, units), Y.n, Y.rank, lent_by(X, Y.levels)[0])[0]
        theirs.append(in_units(with_leak(signal, np.sum(Y.variances / units)), 1 / units))
    return SimpleNamespace(
        target=X, backgrounds=Ys, covariance=chosen.covariance, blend=chosen.weights, adequate=adequate,
        gain=[gains.mean(), margin(gains) + optimism], anomaly_score=score, p_value=p_value, target_rank=rank,
        shared=[shared_rank(X, rank, Y) for Y in Ys], background_covariances=theirs,
    )  # fmt: skip
