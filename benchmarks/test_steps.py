"""Each step of the hot path, whole fits, batches and engines, on each backend and floating type."""

import pytest
from pss._steps.shared_rank import algorithm_one

from benchmarks.cases import PLACES, finished, fitter, main_design
from pss._backend.tracing import fused
from pss._input.datasets import read
from pss._linalg.masks import join
from pss._steps.alignment import align, spikes_of
from pss._steps.assembly import frame_gram, lift, split
from pss._steps.options import Known, Options
from pss._steps.pooling import pool
from pss._steps.spectrum import gram_of, reduce
from pss.simulate import draw, paper_design, run

pytestmark = pytest.mark.parametrize("place", PLACES, ids=lambda place: place.name)
OPTIONS = Options()


@fused
def alignment_step(x, y):
    gram = frame_gram([x.vectors, y.vectors])
    width = x.vectors.shape[-1]
    return gram, align(gram[:width, width:], spikes_of(x), spikes_of(y))


@fused
def pooling_step(alignment, x, y):
    x, y = spikes_of(x), spikes_of(y)
    return pool(alignment, algorithm_one(alignment, x, y, OPTIONS), x, y, OPTIONS)


@fused
def assembly_step(pooled, gram, x, y):
    shared = join([pooled.on_target, pooled.on_background], axis=-2)
    parts = split(shared, pooled.decision.rank, gram, 0, spikes_of(x).sample - 1, x.rank)
    return lift([x.vectors, y.vectors], parts.both)


@pytest.mark.parametrize("step", ["gram", "eigensolver", "alignment", "pooling", "assembly"])
def test_step(timed, place, step):
    sources = [read(place.array(data), "data") for data in main_design(1000, 250, 1000)]
    grams = [gram_of(source, OPTIONS) for source in sources]

    def eigensolver():
        return [reduce(source, Known(), OPTIONS, gram) for source, gram in zip(sources, grams, strict=True)]

    x, y = eigensolver()
    gram, alignment = alignment_step(x, y)
    pooled = pooling_step(alignment, x, y)
    steps = {
        "gram": finished(lambda: [gram_of(source, OPTIONS) for source in sources]),
        "eigensolver": finished(eigensolver),
        "alignment": finished(alignment_step, x, y),
        "pooling": finished(pooling_step, alignment, x, y),
        "assembly": finished(assembly_step, pooled, gram, x, y),
    }
    assert timed(place.name, step, steps[step], rounds=5) is not None
    assert int(x.rank) == 7


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_fit(timed, place, method):
    data = map(place.array, main_design(1000, 250, 1000))
    fit = timed(place.name, f"{method} fit", finished(fitter(place.library, method=method), *data), rounds=3)
    assert int(fit.shared_rank) in (4, 5)


def test_batch_of_64(timed, place):
    data = map(place.array, draw(paper_design("top", 200), reps=64)[:2])
    assert not timed(place.name, "batch", finished(fitter(place.library), *data), rounds=3).status.any()


@pytest.mark.parametrize(("engine", "p"), [("direct", 200), ("spectral", 1000)])
def test_64_replications(timed, place, engine, p):
    settings = {"engine": engine, "backend": place.library, "device": place.device, "dtype": place.dtype}
    table = timed(place.name, engine, lambda: run(paper_design("top", p), 64, **settings), rounds=2)
    assert 4.3 < table["shared_rank"].mean() <= 5
