"""The adaptive method as `docs/adaptive.md` states it, with p x p matrices and a loop over the folds.

It shares no code with the package, and states each constant again. It takes complete data with no outlying value. Its
whole spectrum also takes a target with weights, with copies of rows and with constant columns.
"""

import copy
import itertools
from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize, special

from tests.methods.paper.oracle import bulk_quantiles, debias, phi
from tests.steps.row_scales_oracle import row_scales, without_row_scales


def eigenpairs(matrix):
    """Those that are not only rounding, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1]
    return values[kept], vectors[:, kept]


def standardised_by(matrix, variances):
    return matrix / np.sqrt(np.outer(variances, variances))


def edge(n, p, removed):
    rows, c = n - removed, (p - removed) / (n - removed)
    return ((1 + c**0.5) ** 2 + 0.9793 * rows ** (-2 / 3) * c ** (-1 / 6) * (1 + c**0.5) ** (4 / 3)) * rows / n


def data_set(rows, weights=None):
    """Rows of weight 0 are dropped, and the duplicates of a row become one with the weight of all."""
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    rows, weights = rows[weights > 0], weights[weights > 0]
    mean, live = np.average(rows, axis=0, weights=weights), np.ptp(rows, axis=0) > 0
    variances = np.diag(np.cov(rows.T, aweights=weights))
    _, firsts, copy_of = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    n = weights.sum() ** 2 / np.sum(weights**2) * len(firsts) / len(rows) - 1
    n = round(n) if np.ptp(weights) == 0 else n
    rows, weights = (rows[np.sort(firsts)] - mean) * live, np.bincount(copy_of, weights)[np.argsort(firsts)]
    return SimpleNamespace(
        rows=rows, weights=weights, mean=mean, S=np.cov(rows.T, aweights=weights), n=n, p=live.sum(), varies=live,
        variances=np.where(live, variances, np.quantile(variances[live], 0.5, method="lower")), eye=np.eye(len(live)),
    )  # fmt: skip


def geometric_mean(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


# Step 1: noise levels


def residual_variances(Y):
    k, units = min(32, min(Y.n, Y.p) // 2), Y.variances
    values, vectors = (part[..., :k] for part in eigenpairs(standardised_by(Y.S, units)))
    Y.leading = standardised_by(vectors * values @ vectors.T, 1 / units)
    for step in range(3):
        spiked = values > edge(Y.n, Y.p, np.arange(k))
        freedom, squares = Y.n - spiked.sum(), vectors[:, spiked] ** 2
        left = (
            (1 - units * (squares @ values[spiked]) / Y.variances) * Y.n / freedom / (1 - squares.sum(axis=1)).clip(0.1)
        )
        floor = 0.05 * np.minimum(Y.variances, geometric_mean(Y.variances)) * geometric_mean(left)
        Y.residuals = np.maximum(Y.variances * left, floor)
        if step == 0:
            start, C = vectors * np.sqrt(units / Y.residuals)[:, None], standardised_by(Y.S, Y.residuals)
            leading = C @ start @ np.linalg.solve(start.T @ C @ start, start.T @ C)
        else:
            leading = standardised_by(vectors * values @ vectors.T, Y.residuals / units)
        (values, vectors), units = eigenpairs(leading), Y.residuals
    return freedom


def believed_share(logs, sampling):
    spread = max(np.mean(logs**2) - np.mean(sampling * (1 + sampling / 2)) * (1 + 3 * np.sqrt(2 / len(logs))), 0)
    return spread / (spread + sampling)


def describe_background(Y):
    freedom = residual_variances(Y)
    logs = np.log(Y.residuals / geometric_mean(Y.residuals))
    levels = np.exp(logs * believed_share(logs, 2 / freedom))
    Y.levels = levels / levels.mean()
    noise_refit(Y, Y.S)
    kept = len(Y.values) if sphericity(Y) > 7 else Y.rank + 32
    Y.background_spikes = standardised_by((Y.vectors * Y.values)[:, :kept] @ Y.vectors[:, :kept].T, 1 / Y.levels)
    Y.unscaled = copy.copy(Y)
    count_spikes(Y)


def count_spikes(data, groups=None):
    """The spiked model takes the rows less their scales. `S` remains the covariance of the rows as they are."""
    rows = data.rows / np.sqrt(data.levels)
    t = row_scales(rows, groups)
    rows = without_row_scales(rows, t) * np.sqrt(data.levels)
    data.is_rescaled = np.ptp(t) > 0
    noise_refit(data, rows.T @ rows / data.n if data.is_rescaled else data.S)


def describe_target(X, Y, groups):
    freedom, variances, stuck, trials = residual_variances(X), X.residuals, False, []
    kurtosis = (X.n + 1) * np.sum(X.rows**4, axis=0) / np.sum(X.rows**2, axis=0) ** 2
    if Y:
        median, _, stuck, _ = fences(variances, Y.residuals)
        variances = np.where(stuck, median * Y.residuals, variances)
    for guide in [np.zeros(X.p), *(power * np.log(Y.levels) for power in ((0.5, 1) if Y else ()))]:
        prior = guide + np.quantile(np.log(variances) - guide, 0.5, method="lower")
        departures = np.log(variances) - prior
        reach = 3 * np.sqrt(max(np.quantile(departures**2, 0.5, method="lower") / 0.455, 2 / freedom))
        trials.append((prior, departures, departures.clip(-reach, reach)))
    prior, departures, clipped = min(trials, key=lambda trial: np.sum(trial[2] ** 2))
    loud = (clipped > 0) & (departures > 2 * clipped)
    quiet = (departures < np.minimum(clipped, -np.log(30))) & (X.n > 4 * kurtosis)
    shrunk = clipped * believed_share(clipped, np.maximum(kurtosis - 1, 2) / freedom)
    levels = np.maximum(np.exp(prior + np.where(loud | quiet, departures, shrunk)), stuck * variances)
    levels = np.maximum(levels, (X.n <= 4 * kurtosis) * np.exp(prior) / (X.n + 1))
    X.levels = levels / levels.mean()
    count_spikes(X, groups)


def stack(Ys):
    variances, levels = (geometric_mean([getattr(Y, name) for Y in Ys], 0) for name in ("variances", "levels"))
    return SimpleNamespace(
        variances=variances,
        residuals=geometric_mean([Y.residuals for Y in Ys], 0),
        leading=sum(Y.leading / np.mean(Y.variances / variances) for Y in Ys) / len(Ys),
        levels=levels,
        S=sum(Y.background_spikes / np.sum(np.diag(Y.background_spikes) / levels) for Y in Ys),
    )


# Folds


def freedom_of(weights):
    return weights.sum() - np.sum(weights**2) / weights.sum()


def folds_of(X, groups, in_time_order=False):
    standard = X.rows / np.sqrt(X.variances)
    lengths = np.sum(standard**2, axis=1)
    if in_time_order:
        members = [np.flatnonzero(5 * np.arange(len(lengths)) // len(lengths) == fold) for fold in range(5)]
    elif groups is None:
        random = standard @ np.random.default_rng(0).standard_normal(len(X.varies))
        order = np.argsort(-(lengths + 1e-3 * standard.sum(axis=1) ** 2 / len(X.varies) + 1e-6 * random**2))
        members = [order[fold::5] for fold in range(5)]
    else:
        each = [np.flatnonzero(np.asarray(groups) == label) for label in set(groups)]
        each.sort(key=lambda rows: (-len(rows), -lengths[rows].sum()))
        members = [[row for rows in each[fold::10] + each[9 - fold :: 10] for row in rows] for fold in range(5)]
    for held in filter(len, members):
        train, weights = np.delete(X.rows, held, axis=0), np.delete(X.weights, held)
        error = (groups is None and not in_time_order) * np.sum(weights**2) / weights.sum() ** 2
        yield SimpleNamespace(
            index=held, S=np.cov(train.T, aweights=weights), rank=len(train) - 1, dof=freedom_of(weights),
            held_out=(X.rows[held] - np.average(train, axis=0, weights=weights)) / np.sqrt(1 + error),
            weights=X.weights[held],
        )  # fmt: skip


# Step 2: the target's units


def fences(variances, reference, among=slice(None)):
    ratios = variances / reference
    lower, median, upper = np.quantile(ratios[among], [0.25, 0.5, 0.75], method="lower")
    reach = max(max(upper / median, median / lower) ** 7, 30)
    return median, reach, ratios < median / reach, ratios > median * reach


def moderated(X, own, folds, held, theirs, use_background):
    """`own` has each fold's variances and then all rows'; `theirs` has the backgrounds', or is None."""
    steady = X.n * (X.weights @ X.rows**2) ** 2 > 4 * X.weights.sum() * (X.weights @ X.rows**4)
    typical = np.minimum(X.variances, np.quantile(X.variances[X.varies], 0.9, method="lower"))[X.varies].mean()
    plausible, stuck, trials = np.where(X.varies, own[-1], typical / (X.n + 2)), False, []
    if theirs is not None:
        median, _, stuck, _ = fences(own[-1] * X.varies, theirs, X.varies)
        plausible = np.maximum(stuck * median * theirs, plausible)
    for power in (0, 0.5, 1) if use_background and theirs is not None else (0,):
        reference = theirs**power if power else np.ones(len(X.varies))
        _, _, low, high = fences(plausible, reference, X.varies)
        kept = (low & steady) | high | stuck | ~X.varies
        prior = reference * np.mean((own[-1] / reference)[~kept])
        room = np.where(~kept & (~steady | (power > 0)), prior / (X.n + 1), 0)
        for w in (0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1):
            mixed = [np.where(kept, plausible, (1 - w) * v + w * prior) for v in own]
            units = [np.max([m, 0.3 * v, own[-1] / (X.n + 1), room], axis=0) for m, v in zip(mixed, own, strict=True)]
            loss = sum(
                fold.weights @ (rows**2 / v + np.log(v)) @ X.varies
                for fold, rows, v in zip(folds, held, units, strict=False)
            )
            trials.append((loss / np.average(X.weights, weights=X.weights) - 2 * X.p * w, units))
    return np.array(min(trials, key=lambda trial: trial[0])[1])


def choose_units(X, Y, folds, use_background):
    covariances, held = [*(fold.S for fold in folds), X.S], [fold.held_out for fold in folds]
    first = moderated(X, [*map(np.diag, covariances)], folds, held, Y and Y.variances, use_background)[-1]
    stacked = standardised_by(X.S, first)
    if Y and use_background:
        usable = ~fences(first, Y.variances, X.varies)[2]
        size = np.mean((usable * Y.variances / first)[X.varies])
        stacked = stacked + standardised_by(Y.leading, first) * np.outer(usable, usable) / size
    leading = eigenpairs(stacked)[1][:, : int(min(32, max((X.n + 1) / 6, 3), X.n / 2, X.p / 4))]
    residual = X.eye - leading @ leading.T * np.sqrt(np.outer(1 / first, first))
    residual /= np.sqrt((1 - np.sum(leading**2, axis=1)).clip(0.1))
    own = [np.diag(residual.T @ S @ residual) for S in covariances]
    return moderated(X, own, folds, [rows @ residual for rows in held], Y and Y.residuals, use_background)


# Steps 3 to 7: the whole spectrum


def falling(totals, weights):
    """Isotonic means. An entry with no weight takes the next one's value, or else the last."""
    seen = np.flatnonzero(weights > 1e-3)
    fitted = optimize.isotonic_regression(totals[seen] / weights[seen], weights=weights[seen], increasing=False).x
    return fitted[np.searchsorted(seen, np.arange(len(totals))).clip(max=len(seen) - 1)]


def transferred_shrinkage_target(X, Y, units, groups):
    """Return the base, and its diagonal part."""
    median, reach, _, _ = fences(units, Y.levels, X.varies)
    theirs = np.clip(Y.levels, units / median / reach, units / median * reach)
    their_values, basis = eigenpairs(standardised_by(Y.S, Y.levels))
    S, k = standardised_by(X.S, theirs), basis.shape[1]
    floor = np.quantile(their_values, 0.25, method="lower")
    root = X.eye + basis * (np.sqrt(np.maximum(their_values / floor, 1)) - 1) @ basis.T
    values, vectors = eigenpairs(np.linalg.solve(root, np.linalg.solve(root, S).T))
    place = len(values) // 4 if groups is None else min(len(values) // 4, len(set(groups)) - 2)
    left = root @ vectors * (values / (1 + (values / (30 * values[place])) ** 8)) @ vectors.T @ root
    along = np.diag(basis.T @ left @ basis)
    variances = falling(np.append(along, np.trace(left) - along.sum()), np.append(np.ones(k), X.p - k))
    variances *= X.p / np.trace(S)
    excess = variances[:-1] - variances[-1]
    diagonal = variances[-1] * geometric_mean((theirs / units)[X.varies]) * units
    return np.diag(diagonal) + standardised_by(
        basis * (excess / np.sqrt(1 + excess / 25)) @ basis.T, 1 / theirs
    ), diagonal


def shrink(X, folds, shrinkage_target, diagonal, units):
    root, total = linalg.sqrtm(shrinkage_target).real, X.weights.sum()
    inverse = linalg.inv(root)
    bases = [eigenpairs(inverse @ fold.S @ inverse)[1][:, : fold.rank] for fold in folds]
    whole = eigenpairs(inverse @ X.S @ inverse)[1][:, : len(X.rows) - 1]
    totals, weights = np.zeros((2, min(len(X.rows), X.p) + 1))
    for basis, fold in zip(bases, folds, strict=True):
        white, k = fold.held_out @ inverse, basis.shape[1]
        energies = fold.weights @ (white @ basis) ** 2
        totals[:k] += energies / total
        weights[:k] += fold.weights.sum() / total
        totals[-1] += (np.sum(fold.weights @ white**2) - energies.sum()) / total
        weights[-1] += (X.p - k) * fold.weights.sum() / total
    variances = falling(totals, weights)
    level, relative = variances[-1], variances / variances[-1]

    def estimate(basis, along):
        return root @ (X.eye + basis * (along[: basis.shape[1]] - 1) @ basis.T) @ root

    distances, optimism = [], []
    for fold, basis, own_units in zip(folds, bases, units, strict=False):
        solved = np.linalg.solve(estimate(basis, relative), fold.held_out.T).T
        optimism.append(solved**2 @ (diagonal * (units[-1] / own_units - 1)))
        distances.append(np.sum(solved * fold.held_out, axis=1) + optimism[-1])
    level += max(sum(fold.weights @ o for fold, o in zip(folds, optimism, strict=True)) / total / X.p, 0)
    volume = np.linalg.slogdet(shrinkage_target)[1] - np.log(diagonal[~X.varies]).sum()
    volume += weights @ np.log(relative) + X.p * np.log(level)
    sums = np.array([fold.weights @ d for fold, d in zip(folds, distances, strict=True)])
    misfits = sums / sums.sum() - [fold.weights.sum() / total for fold in folds]
    error = np.sqrt(np.sum(misfits**2) * len(folds) / (len(folds) - 1))
    trained_on = X.n * np.mean([fold.dof for fold in folds]) / freedom_of(X.weights)
    places = np.arange(whole.shape[1]) * min(trained_on, X.p) / min(X.n, X.p)
    stretched = np.exp(np.interp(places, np.arange(len(relative)), np.log(relative)))
    scale = level * np.exp(0.3 * error)
    return SimpleNamespace(
        covariance=scale * estimate(whole, stretched), diagonal=scale * diagonal, loss=volume / (2 * X.p),
        row_losses=(volume + np.concatenate(distances) / level) / 2,
    )  # fmt: skip


def with_leading_variances(covariance, diagonal, X, Y, groups):
    k = min(4, max(int((X.n + 1.5) / 10), 1), np.inf if groups is None else len(set(groups)) // 2 + 1)
    axes, low_rank = eigenpairs(Y.leading)[1][:, :k], covariance - np.diag(diagonal)
    ratios, rotation = linalg.eigh(axes.T @ X.S @ axes, axes.T @ covariance @ axes)
    directions, stretches = axes @ rotation, np.sqrt((X.n * ratios + k) / (X.n + k)) - 1
    transform = X.eye + low_rank @ directions * stretches @ directions.T
    return np.diag(diagonal) + transform @ low_rank @ transform.T


def whole_spectrum(X, Ys, folds, groups):
    Y = stack(Ys) if Ys else None
    own_units = choose_units(X, Y, folds, use_background=False)
    own = shrink(X, folds, np.diag(own_units[-1]), own_units[-1], own_units)
    if Y is None:
        return SimpleNamespace(covariance=own.covariance, weights=[0, 1, 0], diagonal=own.diagonal, gain=None)
    rivals = []
    for source in [Y, *(stack([one]) for one in Ys if len(Ys) > 1)]:
        units = choose_units(X, source, folds, use_background=True)
        rivals.append(shrink(X, folds, *transferred_shrinkage_target(X, source, units[-1], groups), units))
        lower, upper = np.quantile((units[-1] / source.levels)[X.varies], [0.25, 0.75], method="lower")
        rivals[-1].loss += 0.08 * np.log(max(upper / lower / 15, 1))
    transferred = min(rivals, key=lambda rival: rival.loss)
    w = special.expit((own.loss + 0.03 - transferred.loss) / 0.04)
    saved = own.row_losses - transferred.row_losses
    blend = (1 - w) * own.covariance + w * transferred.covariance, (1 - w) * own.diagonal + w * transferred.diagonal
    return SimpleNamespace(
        covariance=with_leading_variances(*blend, X, Y, groups), weights=[0, 1 - w, w], diagonal=own.diagonal,
        gain=[saved.mean(), 3 * saved.std(ddof=1) / np.sqrt(len(saved)) + 3 * np.log(X.p) / X.n],
    )  # fmt: skip


# The spiked model


def noise_refit(data, S):
    n, p, data.counted = data.n, data.p, S
    (data.values, data.vectors), rank = eigenpairs(standardised_by(S, data.levels)), 0
    for _ in range(4):
        numbers, quantiles = bulk_quantiles(n - rank, p - rank)
        data.noise = n / (n - rank) * quantiles @ data.values[rank + numbers - 1] / (quantiles @ quantiles)
        rank = next(r for r in itertools.count() if r == min(n, p) // 2 or data.values[r] <= data.noise * edge(n, p, r))
    data.rank, data.threshold = rank, data.noise * edge(n, p, rank)


def sphericity(data):
    bulk, (short, long) = data.values[data.rank :], sorted((data.n - data.rank, data.p - data.rank))
    return long * (short * np.sum(bulk**2) / bulk.sum() ** 2 - 1) - short - 1


def model_holds(sets):
    statistics = [sphericity(data) for data in sets]
    long_enough = all(min(data.n, data.p) - data.rank >= 15 for data in sets)
    return long_enough and max(*statistics, sum(statistics) / np.sqrt(len(sets))) <= 7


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


def spikes_from(data, levels):
    vectors, excess, cosines = detected(data.values / data.noise, data.vectors, data.rank, data.p / data.n)
    vectors = vectors * np.sqrt(data.levels / levels)[:, None]
    return vectors / np.linalg.norm(vectors, axis=0), excess * cosines


def spiked_model(X, Ys):
    transferred = [spikes_from(Y, X.levels) for Y in Ys]
    others = np.hstack([np.zeros((X.p, 0)), *(vectors for vectors, _ in transferred)])
    units, trace = X.levels * X.noise, np.sum(X.variances / X.levels / X.noise)
    joint, alone = joint_span(standardised_by(X.counted, units), X.n, X.rank, others)
    step = sum(vectors * strengths @ vectors.T for vectors, strengths in transferred) / max(len(Ys), 1) - joint
    values, vectors = np.linalg.eigh(joint)
    whitener, k = vectors / np.sqrt(1 + values.clip(0)), np.sum(values > 1e-10)
    w = min(0.25, 2 * k * (k + 1) / X.n / np.sum((whitener.T @ step @ whitener) ** 2)) if others.size else 0
    white, without = with_leak(joint + w * step, trace, joint), with_leak(alone, trace)
    ratios = linalg.eigvalsh(white, without)
    return SimpleNamespace(
        covariance=standardised_by(white, 1 / units), weights=[1 - w, 0, w], others=others,
        diagonal=units * np.linalg.eigvalsh(white)[0],
        gain=[np.sum(ratios - 1 - np.log(ratios)) / 2, 3 * np.log(X.p) / X.n],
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
    for Y in (one.unscaled for one in Ys):
        units = Y.levels * Y.noise
        signal = joint_span(standardised_by(Y.S, units), Y.n, Y.rank, np.zeros(0))[1]
        alone.append((Y.mean, standardised_by(with_leak(signal, np.sum(Y.variances / units)), 1 / units)))

    def score(rows, train=X.rows + X.mean):
        models = [(train.mean(axis=0), np.cov(train.T) + ridge), *alone]
        own, *away = (np.sum((rows - m).T * np.linalg.solve(C, (rows - m).T), axis=0) for m, C in models)
        return own / X.p / (((1 + np.min(away, axis=0)) / X.p) ** 0.25 if away else 1)

    rows = X.rows + X.mean
    left_out = np.concatenate([score(rows[index], np.delete(rows, index, axis=0)) for index in held_out])
    return (
        score,
        left_out[np.argsort(np.concatenate(held_out))],
        lambda rows: (1 + np.sum(left_out >= score(rows)[:, None], axis=1)) / (1 + len(left_out)),
    )


def decaying_covariance(target, backgrounds, weights):
    X, Ys = data_set(target, weights), [data_set(rows) for rows in backgrounds]
    for Y in Ys:
        describe_background(Y)
    return whole_spectrum(X, Ys, list(folds_of(X, None)), None)


def series_covariance(target, backgrounds):
    """With `time_series=True`."""
    X, Ys = data_set(target), [data_set(rows) for rows in backgrounds]
    for Y in Ys:
        describe_background(Y)
    describe_target(X, stack(Ys) if Ys else None, None)
    standard, n = X.rows / np.sqrt(X.variances), len(target)
    r = max(np.sum(standard[1:] * standard[:-1]) / np.sum(standard**2) + (n - 1) / n**2, 0)
    m = n * (1 - r) / (1 + r)
    if model_holds([X, *Ys]):
        own = spiked_model(X, Ys).covariance
    else:  # the effective rows stand for the number of groups
        own = whole_spectrum(X, Ys, list(folds_of(X, None, True)), range(int(max(m, 5)))).covariance
    w = min(0.5, 0.05 + 5 / (5 + m)) if Ys else 0
    return (1 - w) * own + sum(w / len(Ys) * series_covariance(rows, []) for rows in backgrounds)


def fit(target, backgrounds, groups=None):
    X, Ys = data_set(target), [data_set(rows) for rows in backgrounds]
    for Y in Ys:
        describe_background(Y)
    folds, both = list(folds_of(X, groups)), stack(Ys) if Ys else None
    describe_target(X, both, groups)
    spiked, holds = spiked_model(X, Ys), model_holds([X, *Ys])
    holds = holds and (groups is None or len(set(groups)) == len(groups))
    holds = holds and not any(data.is_rescaled and data.rank > min(data.n, data.p) / 4 for data in (X, *Ys))
    chosen = spiked if holds else whole_spectrum(X, Ys, folds, groups)
    held_out = [[row] for row in range(len(target))] if groups is None else [fold.index for fold in folds]
    score, own_scores, p_value = anomaly_model(X, Ys, chosen.diagonal, held_out)
    rank, theirs = promoted_rank(X, spiked.others), []
    for Y in Ys:
        units = Y.levels * Y.noise
        signal = joint_span(standardised_by(Y.counted, units), Y.n, Y.rank, spikes_from(X, Y.levels)[0])[0]
        theirs.append(standardised_by(with_leak(signal, np.sum(Y.variances / units)), 1 / units))
    return SimpleNamespace(
        target=X, backgrounds=Ys, covariance=chosen.covariance, blend=chosen.weights, is_spiked=holds, gain=chosen.gain,
        anomaly_score=score, own_scores=own_scores, p_value=p_value, target_rank=rank,
        shared=[shared_rank(X, rank, Y) for Y in Ys], background_covariances=theirs,
    )  # fmt: skip
