"""Each study: its cases, what is measured, and how it is drawn."""

import numpy as np

from pss.simulate._design import Design, PaperDesign, log_spaced, paper_design
from pss.studies import figures, measures
from pss.studies.study import Study


def _main(names: list[PaperDesign], sizes: tuple[int, ...] = (200, 1000)) -> dict[str, Design]:
    return {f"{name}, p={p}": paper_design(name, p) for p in sizes for name in names}


def _growing(*multiples: int) -> dict[str, Design]:
    # The paper does not say which distinct spikes have which cosine. This order keeps its Assumption 3 by a margin.
    spikes = (26, 21, 17, 13, 9, 5), (39, 34, 30, 23, 19, 11, 4)
    return {f"m={m}": Design(50 * m, 30 * m, 60 * m, *spikes, (0, 2, 5), (0, 3, 6), (0.3, 0.5, 0.7)) for m in multiples}


def _cosines(first: float, count: int) -> tuple[float, ...]:
    return tuple(np.linspace(first, 0.1, count).tolist())


# The paper prints the index sets of case 1 only; the others are ours, spread over the spectrum as it says.
MARGIN_CASES = {
    "case 1": Design(
        *(500, 100, 300, log_spaced(3, 2, 12), log_spaced(3.5, 1.5, 15)),
        *((0, 2, 3, 4, 5, 7, 9), (0, 1, 3, 5, 6, 9, 11), _cosines(0.7, 5)),
    ),
    "case 2": Design(
        *(300, 100, 300, log_spaced(3.5, 1.3, 12), log_spaced(4, 1.5, 12)),
        *((0, 1, 2, 3, 5, 6, 7, 8, 9, 10), (0, 1, 3, 4, 5, 6, 7, 8, 10, 11), _cosines(0.5, 2)),
    ),
    "case 3": Design(
        *(1000, 500, 1000, log_spaced(3.5, 1.5, 17), log_spaced(3.5, 1.5, 20)),
        *((0, 2, 4, 7, 10), (0, 3, 5, 8, 12), _cosines(0.8, 12)),
    ),
}
_POOLING_CASES = {
    "full": Design(500, 600, 600, (19, 16, 13, 9, 7, 5, 3), (18, 15, 12, 10, 8, 6, 3), (0, 2, 4), (0, 2, 3)),
    "reduced": Design(500, 600, 600, (19, 13, 7), (18, 12, 10), (0, 1, 2), (0, 1, 2)),
}
_WEIGHT_CASES = {
    "case 1": Design(500, 300, 1000, log_spaced(4.5, 2.5, 8), log_spaced(3.5, 1.5, 8), (0, 2, 3, 5), (0, 1, 4, 5)),
    "case 2": Design(500, 300, 300, log_spaced(3.5, 1.5, 8), log_spaced(4.7, 2.5, 8), (0, 2, 3, 5), (0, 1, 4, 5)),
}
_TABLE = _main(["top", "top_overlap", "mixed", "mixed_overlap"])

STUDIES = {
    "table1": Study(
        "Shared rank (Table 1)", _TABLE, measures.peer_methods, ("rank", "indices"), figures.ranks, with_adaptive=True
    ),
    "covariance": Study(
        "Covariance error", _TABLE, measures.peer_methods, ("error",), figures.errors, with_adaptive=True
    ),
    "models": Study(
        "Covariance error under Models I to IV",
        _main(["model_1", "model_2", "model_3", "model_4"]),
        measures.peer_methods,
        ("error",),
        figures.errors,
        with_adaptive=True,
    ),
    "convergence": Study(
        "Convergence of the singular values",
        _growing(2, 5, 10, 20),
        measures.convergence,
        ("cosine", "limit"),
        figures.against_limits,
        known_ranks=True,
    ),
    "consistency": Study(
        "Consistency of the oracle estimators",
        _growing(2, 5, 10, 15, 20),
        measures.oracle_estimators,
        ("exact", "found"),
        figures.consistency,
        refits=True,
        known_ranks=True,
    ),
    "margins": Study("The three margins", MARGIN_CASES, measures.margins, ("rank",), figures.ranks, refits=True),
    "pooling": Study(
        "Total against selective pooling",
        _POOLING_CASES,
        measures.pooling_schemes,
        ("error", "limit"),
        figures.against_limits,
        known_ranks=True,
        refits=True,
    ),
    "weight": Study(
        "The pooling weight",
        _WEIGHT_CASES,
        measures.pooling_weights,
        ("alpha", "projection", "covariance"),
        figures.weights,
        known_ranks=True,
        refits=True,
    ),
    "degenerate": Study(
        "Shared rank with nothing or everything shared",
        _main(["nothing_shared"], (200, 500, 1000)) | _main(["all_shared"], (200, 500, 1000)),
        measures.peer_methods,
        ("rank",),
        figures.ranks,
        with_adaptive=True,
    ),
    "scaling": Study(
        "Covariance error up to a million features (ours; spectral engine)",
        _main(["top", "mixed"], (200, 1000, 4000, 10_000, 100_000, 1_000_000)),
        measures.peer_methods,
        ("error",),
        figures.scaling,
        engine="spectral",
    ),
}
