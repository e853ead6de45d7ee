"""Do the results on the real problems hold in float32, on random splits, with missing values, and in other units?"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import pss
from benchmarks.problems import SIZES, problems, splits
from benchmarks.protocols import standardised, table
from benchmarks.real_problems import loss


def float32_tensors(data):
    """The largest differences from the float64 fit of the same numbers."""

    def differences(split, method):
        singles = [torch.tensor(rows, dtype=torch.float32) for rows in split[:3]]
        doubles = [rows.double().numpy() for rows in singles]
        groups = split.groups if method == "adaptive" else None
        single, double = (pss.fit(x, y, method=method, groups=groups).covariance for x, y, _ in (singles, doubles))
        whitened = single.whiten(singles[2]).square().sum(dim=-1) / single.mahalanobis(singles[2])
        return abs(float(loss(single, singles[2])) - loss(double, doubles[2])), float((whitened - 1).abs().max())

    cuts = [splits(problem, n, repeats=1, windows=1)[0] for problem in data.values() for n in SIZES]
    worst = {method: np.max([differences(cut, method) for cut in cuts], axis=0) for method in ("paper", "adaptive")}
    header = ["float32 tensors", "largest difference in loss", "of whiten from mahalanobis"]
    table(header, ([method, f"{of_loss:.1e}", f"{of_rows:.1e}"] for method, (of_loss, of_rows) in worst.items()))


def _real_sets(data, minimum):
    for name, problem in data.items():
        for part in ("target", "background", "returns"):
            if len(problem.get(part, ())) >= minimum:
                yield f"{name} ({part})", problem[part]


def random_splits(data, repeats=3):
    """Both halves have one covariance, so every spike of the target should be shared."""
    shares = {}
    for name, rows in _real_sets(data, minimum=90):
        n = min(100, len(rows) // 3)
        shuffles = (np.random.default_rng(seed).permutation(rows) for seed in range(repeats))
        fits = [pss.fit(x[:n], x[n : 5 * n], method="adaptive") for x in shuffles]
        shares[name] = np.mean([fit.shared_rank / max(fit.target_rank, 1) for fit in fits])
    failing = {name: share for name, share in shares.items() if share < 0.8}
    print(f"\nOf {len(shares)} sets split at random, {len(shares) - len(failing)} share 80% of the target's spikes.")
    table(["the others", "shared"], ([name, f"{share:.0%}"] for name, share in failing.items()))


def stability(data):
    """Split at random there is no contrast. Then the target gets a direction of variance 20 on 20 features."""
    rows = []
    for name, pool in _real_sets(data, minimum=300):
        rng = np.random.default_rng(0)
        chosen = rng.permutation(pool)[:300]
        x, y = np.split(standardised(chosen[:, np.ptp(chosen, axis=0) > 0]), [100])
        planted = x + rng.standard_normal((100, 1)) * (np.arange(x.shape[1]) < 20)
        chance, real = (pss.stability(one, y, components=1, top=20, reps=10, method="adaptive") for one in (x, planted))
        rows.append([name, f"{chance.agreement[0]:.2f}", str(np.sum(chance.frequencies >= 0.8))])
        rows[-1] += [f"{real.agreement[0]:.2f}", str(np.sum(real.frequencies[:20] >= 0.8))]
    table(["set", "agreement by chance", "features that recur", "agreement, planted", "of the 20 that recur"], rows)


def p_values_with_missing_values(data, repeats=3):
    rates = {share: [] for share in (0.5, 0.1)}
    for problem in data.values():
        rows = problem["returns"][-1000:] if "returns" in problem else problem["target"]
        background = problem["returns"][-1378:-1000] if "returns" in problem else problem["background"]
        for share, found in rates.items() if len(rows) >= 200 else ():
            alarms = []
            for rng in map(np.random.default_rng, range(repeats)):
                x, new = np.split(rng.permutation(rows)[:400], [100])
                fit = pss.fit(x, background, method="adaptive", missing="estimate")
                alarms.append(fit.p_value(np.where(rng.random(new.shape) < share, new, np.nan)) <= 0.05)
            found.append(np.mean(alarms))
    rows = ([f"{share:.0%}", f"{min(found):.1%}", f"{max(found):.1%}"] for share, found in rates.items())
    table(["values observed", "fewest p-values of 0.05 or less in a problem", "most"], rows)


def other_units(data):
    """What a background adds to the loss if its columns are multiplied by exp(2z)."""
    costs = []
    for problem in data.values():
        for x, y, held, groups in (splits(problem, n, repeats=1, windows=1)[0] for n in SIZES):
            scaled = y * np.exp(2 * np.random.default_rng(0).standard_normal(y.shape[1]))
            helped, alone = (
                pss.estimate_covariance(x, one, method="adaptive", groups=groups) for one in (scaled, None)
            )
            costs.append(loss(helped, held) - loss(alone, held))
    print(f"\nA background in other units adds at most {max(costs):+.3f}, and {np.median(costs):+.3f} in the median.")


def main(folder):
    data = problems(folder)
    for report in (float32_tensors, random_splits, other_units, p_values_with_missing_values, stability):
        report(data)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
