"""The size and the power of `pss.permutation_test`, beside the bootstrap test of contrastive dimension estimation."""

import numpy as np
from scipy.signal import lfilter

import pss
from benchmarks.problems import problems
from benchmarks.protocols import table
from tests.data import orthonormal, spiked


def cde(x, y, ranks, rng, reps=99):
    """Return CDE's estimate of the number of distinct directions, and its p-value for there being none."""

    def cosines(x, y):
        bases = []
        for rows, rank in zip((x - x.mean(axis=0), y - y.mean(axis=0)), ranks, strict=True):
            vectors = rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -rank:]
            bases.append(vectors / np.linalg.norm(vectors, axis=0))
        return np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)

    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    observed, both = cosines(x, y), np.vstack([x, y])
    null = [cosines(rng.choice(x, len(x)), rng.choice(both, len(y)))[-1] for _ in range(reps)]
    return np.sum(observed < 0.9) + max(ranks[0] - ranks[1], 0), np.mean(null < observed[-1])


def planted_spikes(draws=100):
    """At (200, 50, 200), each set has 5 spikes, and CDE is told so. Some of the target's are its own."""
    rows = []
    cases = [(0, 12, 1), (1, 12, 1), (2, 12, 1), (3, 12, 1), (1, 6, 1), (0, 12, 2)]
    for planted, size, scale in cases:
        results = []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            basis, spikes = orthonormal(rng, 200, 5 + planted), np.geomspace(40, 15, 5)
            own = np.r_[spikes[: 5 - planted], size * 1.25 ** np.arange(planted)]
            x = scale * spiked(rng, 50, basis[:, np.r_[: 5 - planted, 5 : 5 + planted]], own)
            y = spiked(rng, 200, basis[:, :5], spikes)
            found = np.sum(pss.permutation_test(x, y, reps=199, seed=seed).p_values <= 0.05)
            count, p_value = cde(x, y, (5, 5), rng)
            results.append([found > 0, found == planted, p_value <= 0.05, count == planted])
        rows.append([str(planted), str(size), str(scale), *(f"{x:.2f}" for x in np.mean(results, axis=0))])
    header = ["distinct spikes", "the weakest", "target's scale", "pss rejects", "pss counts right"]
    table([*header, "CDE rejects", "CDE counts right"], rows)


def autocorrelated_rows(repeats=400):
    """Both sets come from one autoregression, of three factors and noise in 40 features."""

    def rejects(correlation, seed, time_series):
        rng = np.random.default_rng(seed)
        shocks = rng.standard_normal((560, 3)) @ rng.standard_normal((3, 40)) + rng.standard_normal((560, 40))
        y, x = np.split(lfilter([1], [1, -correlation], shocks, axis=0)[200:], [240])
        return pss.permutation_test(x, y, components=1, reps=99, time_series=time_series).p_values[0] <= 0.05

    rows = (
        [str(r), *(f"{np.mean([rejects(r, seed, on) for seed in range(repeats)]):.1%}" for on in (True, False))]
        for r in (0, 0.5, 0.8)
    )
    table(["autocorrelation", "true nulls rejected with time_series=True", "without"], rows)


def sizes(folder, draws=100):
    """Split one data set at random, so that the null hypothesis holds: by rows, and with three replicates of each."""
    rates = []
    for problem in problems(folder).values():
        data, rejected = problem.get("target", problem.get("returns")), []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            rows = data[rng.permutation(len(data))[:90]]
            copies = rows[:45].repeat(3, axis=0)
            copies = copies + 0.1 * data.std(axis=0) * rng.standard_normal(copies.shape)
            labels = np.arange(135) // 3
            tests = [(rows[:30], rows[30:], None), (copies[:45], copies[45:], (labels[:45], labels[45:]))]
            tests.append((copies[:45], copies[45:], None))
            tests.append((copies[:45], copies[45::3], (labels[:45], None)))
            tests.append((np.vstack([rows[:30]] * 2), rows[30:], None))
            rejected.append([pss.permutation_test(x, y, 1, 99, g, seed).p_values[0] <= 0.05 for x, y, g in tests])
        rates.append(np.mean(rejected, axis=0))
    kinds = "rows", "replicates, with groups", "replicates, without groups"
    kinds += "replicates in the target alone, with groups", "the target's rows twice"
    summaries = zip(kinds, np.mean(rates, axis=0), np.min(rates, axis=0), np.max(rates, axis=0), strict=True)
    table(
        ["split", "rejected at 0.05", "least in a problem", "most in a problem"],
        ([kind, *(f"{100 * x:.1f}%" for x in values)] for kind, *values in summaries),
    )
