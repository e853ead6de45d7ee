"""The ratios that the benchmarks print. A target is an aim; only crossing a guard fails the run.

A guard lies about half as far again as the measured figure: further than a busy machine moves a best-of-several
time, and nearer than a path that has become twice as slow. In the full set, some guards are the targets.
"""

from typing import NamedTuple

TINY, STOCKS, SMALL, GENES = "100x30x100", "500x63x378", "1000x250x1000", "20000x150x400"
LARGE, WIDE = "4000x1000x4000", "100000x250x1000"
ROUTES = ("tridiagonal", "block Lanczos", "matrix-free Lanczos", "subspace iteration", "rational Krylov")
PEERS = ("literal", "LedoitWolf", "contrastive", "gcPCA")
BATCHES = {
    "windows, paper fit": 1.8,
    "windows, adaptive fit": 1.25,
    "windows, adaptive estimate_covariance": 1.25,
    "classes, adaptive estimate_covariance": 1.5,
}
BESIDE_THE_PAPER = {"wide covariance": 8, "wide fit": 10, "uneven spiked fit": 6.5, "small Torch fit": 7.5}
IN_FLOAT32 = [f"{size}, {method}" for size in (STOCKS, GENES) for method in ("paper", "adaptive")]
ENGINE_CASES = {
    f"p={p}, {tails}, {method}": (p, student_t, method)
    for p in (200, 1000, 5000)
    for tails, student_t in [("Gaussian", None), ("t5", 5)]
    for method in ("paper", "adaptive")
}
GROWTH = [
    f"{name}, {size}"
    for name in (
        "fit, paper", "fit, adaptive", "fit in 4 groups", "fit with weights", "fit with missing values",
        "estimate_covariance", "prepare", "estimate_rank", "Moments", "permutation_test", "stability", "p_value",
        "anomaly_score", "transform", "remove_shared", "log_prob", "whiten", "sample",
    )
    for size in ("features", "rows")
] + ["fit, backgrounds", "fit, members", "stack, members", "Population, features"]  # fmt: skip


class Ratio(NamedTuple):
    top: str
    bottom: str
    higher_is_better: bool
    target: float | None = None
    guard: float | None = None

    def _misses(self, value, bound):
        return bound is not None and (value < bound if self.higher_is_better else value > bound)

    def regressed(self, value):
        return self._misses(value, self.guard)

    def verdict(self, value):
        aim = (
            ""
            if self.target is None
            else f"target {self.target:g} {'MISSED' if self._misses(value, self.target) else 'met'}"
        )
        return aim + (f"  REGRESSED past {self.guard:g}" if self.regressed(value) else "")


def speedup(case, baseline, ours, target=None, guard=None):
    return Ratio(f"{case}: {baseline}", f"{case}: {ours}", True, target, guard)


def cost(case, ours, baseline, target=None, guard=None):
    return Ratio(f"{case}: {ours}", f"{case}: {baseline}", False, target, guard)


RATIOS = [
    cost(TINY, "paper", "script", 2, 4),
    cost(TINY, "adaptive", "script", 6, 15),
    cost(STOCKS, "paper", "script", 0.45, 1.3),
    cost(STOCKS, "adaptive", "script", 2, 4.8),
    cost(SMALL, "paper", "script", 0.42, 0.82),
    cost(SMALL, "adaptive", "script", 1.7, 2.7),
    cost(GENES, "paper", "floor", 1.3, 2.2),
    cost(GENES, "adaptive", "floor", 8, 14),
    *(
        cost(case, "adaptive, non-spiked data", "paper, non-spiked data", 2, guard)
        for case, guard in [(TINY, 9), (STOCKS, 10.5), (SMALL, 13), (GENES, 10)]
    ),
    *(cost(case, "adaptive", "paper", 2, guard) for case, guard in BESIDE_THE_PAPER.items()),
    cost("prepared", "adaptive", "paper", guard=16),
    cost("999 shuffles", "test", "paper", 5, 5.5),
    *(speedup(route, "without", "with", 1.5, 0.9 if route == "subspace iteration" else 1.1) for route in ROUTES),
    speedup(LARGE, "script", "paper", 6, 2.5),
    cost(LARGE, "adaptive", "paper"),
    *(cost(case, "paper", "floor", 2) for case in (SMALL, LARGE)),
    cost(WIDE, "paper", "floor", 1.4, 1.9),
    cost(WIDE, "adaptive", "paper", 10, 8),
    *(speedup(SMALL, peer, "paper") for peer in PEERS),
    *(speedup(LARGE, peer, "paper", 1) for peer in PEERS),
    speedup(SMALL, "torch script", "torch paper", 1.3, 0.95),
    speedup(SMALL, "jax script", "jax paper", 1, 0.62),
    *(speedup(LARGE, f"{library} script", f"{library} paper", 2, 2) for library in ("torch", "jax")),
    *(speedup(case, "loop", "batch", guard=guard) for case, guard in BATCHES.items()),
    *(Ratio(f"{case}: batch", f"{case.partition(',')[0]}: Torch script", False) for case in BATCHES),
    cost("windows as tensors", "float32", "float64", guard=1.6),
    speedup(f"{GENES}, decaying", "fit", "estimate_covariance", guard=1.05),
    *(cost(case, "float32", "float64", guard=1.9) for case in IN_FLOAT32),
    *(cost(case, "float32 bytes", "float64 bytes", guard=1.5) for case in IN_FLOAT32),
    *(cost(case, "run", "loop", 1, 1.3) for case in ENGINE_CASES),
    *(cost(name, "large", "small", guard=28) for name in GROWTH),
    *(cost(name, "large bytes", "small bytes", guard=15) for name in GROWTH),
    cost("sparse", "paper", "PCA", 2, 2),
    cost("sparse", "adaptive", "PCA", 6, 6),
    cost("sparse", "paper bytes", "input bytes", 3, 3),
    cost("sparse", "adaptive bytes", "input bytes", 6, 6),
    cost("small sparse", "paper", "PCA", guard=1.05),
    cost("ten times the entries", "large", "small", 12, 17),
    cost("first JAX fit", "paper", "a plain compilation", guard=37),
    cost("first JAX fit", "adaptive", "a plain compilation", guard=90),
    cost("1000000x150x250 float32", "extra bytes", "input bytes", 0.25, 0.35),
    *(cost(f"ten times {size}", f"large{what}", f"small{what}", 12, 17) for size in "pn" for what in ("", " bytes")),
    speedup("p=200", "loop", "direct", 2.5, 1.4),
    cost("p=200", "bytes of 10000", "bytes of 1000", 1.1, 1.5),
    speedup("p=1000", "loop", "spectral", guard=20),
    speedup("p=4000", "loop", "spectral", guard=620),
    speedup("p=1000000", "loop", "spectral", guard=16),  # this loop is at p = 2000
    *(speedup(f"t5, {heavy_tails=}", "direct", "gram", 50, 35) for heavy_tails in (False, True)),
    *(cost(f"t5, {heavy_tails=}", "gram at p=10000000", "gram", 1, 2) for heavy_tails in (False, True)),
    cost("p=1000000", "bytes", "a gigabyte", 1, 1),
    cost("stream", "moments", "products", 1.5, 2.1),
    cost("stream", "bytes of 1000000", "bytes of 100000", 1.1, 1.5),
]
