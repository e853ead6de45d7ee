"""What the likelihood cannot see: the largest variances, the trace, and the Frobenius error, for us and the peers."""

import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.covariance import LedoitWolf

import pss
from benchmarks.peer import cross_validated_shrinkage
from benchmarks.problems import problems, splits
from benchmarks.protocols import negative_log_likelihood, table

ROWS = 60
ESTIMATORS = {
    "adaptive": lambda x, y, groups: pss.estimate_covariance(x, y, method="adaptive", groups=groups).dense(),
    "cross-validated shrinkage": cross_validated_shrinkage,
    "the paper's method": lambda x, y, _: pss.estimate_covariance(x, y).dense(),
    "Ledoit-Wolf": lambda x, y, _: LedoitWolf(store_precision=False).fit(x).covariance_,
}


def measures(estimate, split):
    """Each but the likelihood is relative to the sample covariance's, whose first three are unbiased."""
    x, y, held, _ = split
    sample, held_out = np.cov(x.T), np.cov(held.T)
    axes = np.linalg.svd(y - y.mean(axis=0), full_matrices=False)[2][:2]
    leading = np.diag(axes @ estimate @ axes.T) / np.diag(axes @ sample @ axes.T)
    error = np.linalg.norm(estimate - held_out) / np.linalg.norm(sample - held_out)
    return *leading, np.trace(estimate) / np.trace(sample), error, negative_log_likelihood(estimate, x, held)


def main(folder):
    cases = {name: splits(problem, ROWS, windows=8) for name, problem in problems(folder).items()}
    medians = {
        name: np.array(
            [
                np.median([measures(f(s.target, s.background, s.groups), s) for s in own], axis=0)
                for own in cases.values()
            ]
        )
        for name, f in ESTIMATORS.items()
    }
    rows = []
    for name, of_problems in medians.items():
        *sizes, errors, losses = of_problems.T
        cells = [f"{np.median(size):.2f} ({size.min():.2f} to {size.max():.2f})" for size in (*sizes, errors)]
        over = ", ".join(problem for problem, error in zip(cases, errors, strict=True) if error > 1.1) or "none"
        rows.append([name, *cells, over, f"{np.median(losses - medians['adaptive'][:, -1]):+.3f}"])
    header = ["estimator", "variance on the first axis", "on the second", "trace", "Frobenius error", "errors over 1.1"]
    table([*header, "loss minus ours"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
