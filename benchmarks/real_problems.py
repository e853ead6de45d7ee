"""The adaptive method on the fifteen real problems: likelihood, risk, robustness, p-values and anomalies."""

import itertools
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score

import pss
from benchmarks.peer import cross_validated_shrinkage
from benchmarks.problems import SIZES, anomaly_tasks, in_time_order, problems, splits
from benchmarks.protocols import negative_log_likelihood, risk, table

TIE = 0.005


def adaptive(split, background, time_series=False):
    groups = None if time_series else split.groups  # the option makes its own blocks
    return pss.fit(split.target, background, method="adaptive", groups=groups, time_series=time_series)


def loss(covariance, rows):
    return -covariance.log_prob(rows).mean() / rows.shape[1]


def _cell(split, time_series):
    x, y, held, groups = split
    rng, peer = np.random.default_rng(0), cross_validated_shrinkage(x, y, groups)
    ours, without = (adaptive(split, background, time_series).covariance for background in (y, None))
    # With `time_series` the user vouches for the background, so useless ones are tried without that option.
    useless = None, rng.standard_normal(y.shape), y[:, rng.permutation(y.shape[1])]
    alone, noise, shuffled = (loss(adaptive(split, background).covariance, held) for background in useless)
    return {
        "ours": loss(ours, held),
        "peer": negative_log_likelihood(peer, x, held),
        "alone": loss(without, held),
        "noise": noise - alone,
        "shuffled": shuffled - alone,
        "distance": ours.mahalanobis(held).mean() / x.shape[1],
        "risk": risk(ours.dense(), x, held),
        "peer's risk": risk(peer, x, held),
    }


def likelihoods(data):
    rows, differences, errors, distances, risks = [], [], [], [], []
    for name, problem in data.items():
        for n in SIZES:
            runs = [_cell(split, in_time_order(problem)) for split in splits(problem, n)]
            cell = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            difference = cell["ours"] - cell["peer"]
            differences.append(difference.mean())
            errors.append(difference.std(ddof=1) / len(difference) ** 0.5)
            distances.append(np.median(cell["distance"]))
            rows.append([name, str(n), f"{difference.mean():+.3f}", f"{errors[-1]:.3f}"])
            rows[-1] += [f"{distances[-1]:.2f}", f"{np.mean(cell['alone'] - cell['ours']):+.3f}"]
            rows[-1] += [f"{cell[key].mean():+.3f}" for key in ("noise", "shuffled")]
            if "returns" in problem:
                risks.append(cell["risk"].mean() / cell["peer's risk"].mean())
    header = ["problem", "rows", "loss minus the peer's", "standard error", "distance / p", "gain from the background"]
    table([*header, "cost of a background of noise", "cost of a shuffled background"], rows)
    differences, calibrated = np.array(differences), sum(0.8 < distance < 1.25 for distance in distances)
    wins, losses = sum(differences < -TIE), sum(differences > TIE)
    print(f"\nAhead in {wins} and behind in {losses} of {len(differences)}, by {differences.max():.3f} at most.")
    ahead, behind = (sum(sign * differences > 2 * np.array(errors)) for sign in (-1, 1))
    print(f"By two standard errors: ahead in {ahead}, behind in {behind}.")
    median = np.median(differences)
    print(f"Median {median:+.3f}; {calibrated} distances from 0.8 to 1.25; risk ratio {np.mean(risks):.3f}.")


def false_alarms(data, repeats=20):
    """Shuffle each target's rows, so that the held-out ones are exchangeable with the first 100."""
    rows = []
    for name, problem in data.items():
        target = problem["returns"][-1000:] if "returns" in problem else problem["target"]
        background = problem["returns"][-1378:-1000] if "returns" in problem else problem["background"]
        if len(target) > 100:
            shuffles = (np.random.default_rng(seed).permutation(target) for seed in range(repeats))
            rates = [
                np.mean(pss.fit(x[:100], background, method="adaptive").p_value(x[100:]) <= 0.05) for x in shuffles
            ]
            rows.append([name, f"{100 * np.mean(rates):.1f}%"])
    table(["problem", "p-values of 0.05 or less"], rows)


def anomalies(data):
    areas = defaultdict(list)
    for name, problem in data.items():
        for task, x, y, normal, unusual in anomaly_tasks(problem):
            rows, truth = np.vstack([normal, unusual]), np.arange(len(normal) + len(unusual)) >= len(normal)
            scorers = pss.fit(x, y, method="adaptive").anomaly_score, LedoitWolf().fit(x).mahalanobis
            areas[f"{name}, {task}"].append([roc_auc_score(truth, score(rows)) for score in scorers])
    rows = ([task, *(f"{area:.3f}" for area in np.mean(runs, axis=0))] for task, runs in areas.items())
    table(["ROC area", "pss", "Ledoit-Wolf"], rows)


def missing_values(data):
    """How much of the held-out likelihood that the column mean gives away does missing="estimate" win back?"""

    def at_random(rows, rng):
        return np.where(rng.random(rows.shape) < 0.1, np.nan, rows)

    def late(rows, rng):
        return np.where(
            np.outer(np.arange(len(rows)) < len(rows) // 2, np.arange(rows.shape[1]) % 5 == 0), np.nan, rows
        )

    def costs(split, incomplete, method):
        rng, groups = np.random.default_rng(0), split.groups if method == "adaptive" else None
        with_missing_values = [incomplete(rows, rng) for rows in split[:2]]
        means = [np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows) for rows in with_missing_values]
        fits = (
            pss.fit(*sets, method=method, missing="estimate", groups=groups)
            for sets in (split[:2], means, with_missing_values)
        )
        whole, *others = (loss(fit.covariance, split.held_out) for fit in fits)
        return np.array(others) - whole

    columns = [(incomplete, method) for method in ("adaptive", "paper") for incomplete in (at_random, late)]
    cells = {
        name: [np.mean([costs(split, *column) for split in splits(problem, 100, 2, 4)], axis=0) for column in columns]
        for name, problem in data.items()
    }
    losses = np.array(list(cells.values()))  # problem, column, and then the column mean or the estimate
    rows = (
        [method, incomplete.__name__, *(f"{x:.3f}" for x in np.median(own, axis=0)), str(np.sum(own[:, 1] < own[:, 0]))]
        for (incomplete, method), own in zip(columns, losses.swapaxes(0, 1), strict=True)
    )
    table(["method", "missing", "median cost of the column mean", "of the estimate", "problems that it wins"], rows)


def cautions(data):
    """Which problems raise each caution, in at least half of their fits?"""
    found = defaultdict(list)
    for (name, problem), method in itertools.product(data.items(), ("paper", "adaptive")):
        cuts = [split for n in SIZES for split in splits(problem, n, windows=3)]
        fits = [
            adaptive(split, split.background, in_time_order(problem)) if method == "adaptive" else pss.fit(*split[:2])
            for split in cuts
        ]
        for code, times in Counter(code for fit in fits for code in fit.cautions).items():
            found[method, code] += [name] * (2 * times >= len(fits))
    table(["method", "caution", "problems"], ([*key, ", ".join(names)] for key, names in sorted(found.items())))


def main(folder):
    data = problems(folder)
    for report in (likelihoods, anomalies, false_alarms, missing_values, cautions):
        report(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
