"""Both methods beside their peers: `python -m benchmarks.accuracy [FOLDER]`, with the real data in FOLDER."""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import numpy as np
from contrastive import CPCA
from generalized_contrastive_PCA import gcPCA
from nonlinshrink import shrink_cov
from pcpca import PCPCA
from sklearn.covariance import OAS, LedoitWolf
from sklearn.decomposition import PCA

import pss
from benchmarks import permutation, protocols, real_problems, simple_peers, sizes, time_series, trust
from benchmarks.peer import cross_validated_shrinkage
from benchmarks.protocols import table
from pss.simulate import paper_design, run
from pss.simulate._design import _PAPER_DESIGNS
from pss.studies.catalogue import MARGIN_CASES
from tests.data import orthonormal, spiked


def adaptive(x, y):
    return pss.fit(x, y, method="adaptive").covariance.dense()


def standardised_shrinkage(x, y):
    scale = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    return shrink_cov(x / scale) * np.outer(scale, scale)


ESTIMATORS = {
    "pss adaptive": adaptive,
    "pss adaptive, time_series=True": time_series.adaptive,
    "weighted nonlinear shrinkage of all days": time_series.weighted_nonlinear_shrinkage,
    "pss adaptive, no background": lambda x, y: adaptive(x, None),
    "cross-validated shrinkage": cross_validated_shrinkage,
    "pss paper": lambda x, y: pss.fit(x, y).covariance.dense(),
    "target-only spiked": lambda x, y: pss.fit(x).covariance.dense(),
    "LedoitWolf": lambda x, y: LedoitWolf(store_precision=False).fit(x).covariance_,
    "OAS": lambda x, y: OAS(store_precision=False).fit(x).covariance_,
    "nonlinear shrinkage": lambda x, y: shrink_cov(x),
    "nonlinear shrinkage, standardised": standardised_shrinkage,
    "nonlinear shrinkage, pooled": lambda x, y: shrink_cov(np.vstack([x - x.mean(axis=0), y - y.mean(axis=0)]), k=2),
}


def simulated_rows():
    # all_shared is another name for model_3.
    designs = [(f"{name}, p = 200", paper_design(name, 200), 200) for name in _PAPER_DESIGNS if name != "all_shared"]
    designs += [(f"{name}, p = 1000", paper_design(name), 50) for name in ("top", "mixed", "nothing_shared")]
    for name, design, reps in [*designs, ("margins, case 1", MARGIN_CASES["case 1"], 200)]:
        paper, ours = run(design, reps), run(design, reps, method="adaptive")
        exact = (f"{np.mean(t['shared_rank'] == design.shared_rank):.2f}" for t in (paper, ours))
        errors = (
            f"{e.mean():.1f}" for e in (paper["covariance_error"], ours["covariance_error"], paper["shrinkage_error"])
        )
        losses = (f"{t['likelihood_loss'].mean():.2f}" for t in (paper, ours))
        yield [name, str(reps), *exact, *errors, *losses]


def heavy_tails(reps=60):
    estimators = {
        f"{method}, heavy_tails={on}": {"method": method, "heavy_tails": on}
        for method in ("paper", "adaptive")
        for on in (False, True)
    }
    tables = [run(paper_design("top", 200, student_t=t), reps, estimators=estimators) for t in (None, 5, 3)]

    def cell(table, name):
        own = table["estimator"] == name
        return f"{np.mean(table['shared_rank'][own] == 5):.0%}; {table['covariance_error'][own].mean():.1f}"

    table(
        ["exact shared rank; error", "Gaussian", "t5", "t3"],
        ([name, *(cell(t, name) for t in tables)] for name in estimators),
    )


def two_backgrounds(reps=50):
    errors = []
    for seed in range(reps):
        rng = np.random.default_rng(seed)
        basis, spikes = orthonormal(rng, 400, 10), np.geomspace(30, 10, 6)
        truth = np.eye(400) + basis[:, :6] * (spikes - 1) @ basis[:, :6].T
        halves = [spiked(rng, 400, basis[:, columns], spikes[:5]) for columns in ([0, 2, 4, 6, 7], [1, 3, 5, 8, 9])]
        target, noise = spiked(rng, 100, basis[:, :6], spikes), rng.standard_normal((400, 400))
        errors.append([np.linalg.norm(adaptive(target, y) - truth) for y in (halves, *halves, noise)])
    table(["both backgrounds", "the first", "the second", "noise"], [[f"{e:.1f}" for e in np.mean(errors, axis=0)]])


def covariances(folder):
    risk, likelihood = protocols.risk, protocols.negative_log_likelihood
    tests = {
        "stocks, 63 days": (risk, list(protocols.stock_windows(folder))),
        "42 days": (risk, list(protocols.stock_windows(folder, 42, 252, step=126))),
        "126 days": (risk, list(protocols.stock_windows(folder, 126, 504, step=126))),
        "COVID": (risk, [protocols.arrays(folder, "sp500_covid", "target", "background", "test")]),
        "digits on grass": (likelihood, [protocols.held_out(folder, "mnist_on_grass")]),
    }

    def cell(estimator, score, cases):
        try:
            value = np.mean([score(estimator(x, y), x, test) for x, y, test in cases])
        except (ValueError, np.linalg.LinAlgError):
            value = np.nan
        return f"{value:.{2 if score is risk else 3}f}" if np.isfinite(value) else "fails"

    windows = tests["stocks, 63 days"][1]
    ours, peer = (
        np.array([risk(f(x, y), x, test) for x, y, test in windows]) for f in (adaptive, cross_validated_shrinkage)
    )
    error = np.std(ours - peer, ddof=1) / len(ours) ** 0.5
    print(f"\nRolling risk less the peer's: {np.mean(ours - peer):.2f} ({error:.2f})")
    table(["", *tests], ([name, *(cell(f, *test) for test in tests.values())] for name, f in ESTIMATORS.items()))


def contrasts(x, y):
    """Yield each method's candidate scores. Where a user would choose among several, the best is reported."""
    yield "pss adaptive, contrast", lambda: [pss.fit(x, y, method="adaptive").transform(x, "contrast")]
    yield "pss adaptive, no background", lambda: [pss.fit(x, method="adaptive").transform(x, "contrast")]
    yield "pss paper, contrast", lambda: [pss.fit(x, y).transform(x, "contrast")]
    yield "pss paper, distinct", lambda: [pss.fit(x, y).transform(x, "distinct", 2)]
    yield "PCA", lambda: [PCA(2, random_state=0).fit_transform(x)]
    yield "contrastive, best of its 4 alphas", lambda: CPCA().fit_transform(x, y)

    def generalised():
        model = gcPCA()
        model.fit(x, y)
        return [model.Ra_scores_]

    def probabilistic(gamma):
        model = PCPCA(gamma=gamma * len(x) / len(y), n_components=2)
        model.fit(x.T, y.T)
        return model.transform(x.T, y.T)[0].T

    yield "generalized-contrastive-pca", generalised
    yield "pcpca, best of 5 gammas", lambda: [probabilistic(gamma) for gamma in (0.1, 0.3, 0.5, 0.7, 0.9)]


def separations(folder):
    names, cells = {"mice_protein": "labels", "lgg_gtex": "labels_molecular", "mnist_on_grass": "labels"}, {}
    for name, key in names.items():
        x, y, labels = protocols.arrays(folder, name, "target", "background", key)
        for method, candidates in contrasts(protocols.standardised(x), protocols.standardised(y)):
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    best = max(protocols.separation(s, labels) for s in candidates() if np.isfinite(s).all())
                cells.setdefault(method, []).append(f"{best:.2f}")
            except (ValueError, np.linalg.LinAlgError):
                cells.setdefault(method, []).append("fails")
    table(["", *names], ([method, *row] for method, row in cells.items()))


def main():
    warnings.simplefilter("ignore")
    measures = "exact shared rank", "Frobenius error", "likelihood loss"
    header = [f"{measure}, {method}" for measure in measures for method in ("paper", "adaptive")]
    header.insert(4, "Frobenius error, target alone")
    table(["design", "replications", *header], simulated_rows())
    heavy_tails()
    two_backgrounds()
    permutation.autocorrelated_rows()
    permutation.planted_spikes()
    if len(sys.argv) < 2:
        print("\nName the folder of real data sets to score those too.")
        return
    real_problems.main(Path(sys.argv[1]))
    sizes.main(Path(sys.argv[1]))
    time_series.main(Path(sys.argv[1]))
    trust.main(Path(sys.argv[1]))
    simple_peers.main(Path(sys.argv[1]))
    permutation.sizes(Path(sys.argv[1]))
    covariances(Path(sys.argv[1]))
    separations(Path(sys.argv[1]))


if __name__ == "__main__":
    main()
