"""The ratios that `make bench` prints. A target is an aim; only crossing a guard fails the run.

Guards sit at or beyond their targets, mostly further than a busy machine moves a best-of-several time.
"""

from typing import NamedTuple

SMALL, LARGE, WIDE = "1000x250x1000", "4000x1000x4000", "100000x250x1000"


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


PEERS = ("literal", "LedoitWolf", "contrastive", "gcPCA")
RATIOS = [
    speedup(SMALL, "script", "paper", 1.7, 1.2),
    speedup(LARGE, "script", "paper", 4, 2.7),
    *(speedup(SMALL, peer, "paper") for peer in PEERS),
    *(speedup(LARGE, peer, "paper", 1) for peer in PEERS),
    *(cost(case, "paper", "floor", 2) for case in (SMALL, LARGE)),
    cost(WIDE, "paper", "floor", 1.4, 1.9),
    *(cost(case, "adaptive", "paper", 10, 13) for case in (SMALL, LARGE, WIDE)),
    *(speedup(SMALL, f"{library} script", f"{library} paper", 1, 0.67) for library in ("torch", "jax")),
    *(speedup(LARGE, f"{library} script", f"{library} paper", 2, 1.4) for library in ("torch", "jax")),
    cost("1000000x150x250 float32", "extra bytes", "input bytes", 0.25, 0.35),
    *(cost(f"ten times {size}", f"large{what}", f"small{what}", 12, 17) for size in "pn" for what in ("", " bytes")),
    *(
        cost("numpy float64", step, "gram", guard=guard)
        for step, guard in [("alignment", 0.1), ("pooling", 0.2), ("assembly", 0.2)]
    ),
    speedup("p=200", "loop", "direct", 1.5, 1.1),
    cost("p=200", "bytes of 10000", "bytes of 1000", 1.1, 1.5),
    speedup("p=1000", "loop", "spectral", 10, 7),
    speedup("p=4000", "loop", "spectral", 200, 130),
    speedup("p=1000000", "loop", "spectral", 1, 1),  # this loop is at p = 2000
    cost("p=1000000", "bytes", "a gigabyte", 1, 1),
    cost("stream", "moments", "products", 1.5, 2.2),
    cost("stream", "bytes of 1000000", "bytes of 100000", 1.1, 1.5),
]
