"""Each step of the hot path, whole fits, batches and engines, on the `--backend` and `--device` given."""

import numpy as np
import pytest

from benchmarks.cases import finished, fitter, main_design
from pss._backend.arrays import to_numpy
from pss._backend.precision import full_precision
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.reading import read
from pss._methods.paper.method import plug_in, spectrum_of
from pss._steps.spectrum import gram_of
from pss.simulate import draw, paper_design, run

OPTIONS = Options()


@pytest.mark.parametrize("step", ["gram", "spectrum", "plug-in"])
def test_step(timed, place, step):
    sources = [read(place.array(data), "data") for data in main_design(1000, 250, 1000)]
    with full_precision(sources[0].like):
        spectra = [spectrum_of(source, FixedParameters(), OPTIONS) for source in sources]
        work, expected = {
            "gram": (lambda: [gram_of(source, OPTIONS) for source in sources][-1].unit, 1.2),
            "spectrum": (lambda: [spectrum_of(source, FixedParameters(), OPTIONS) for source in sources][-1].noise, 1),
            "plug-in": (lambda: plug_in(*spectra, OPTIONS).state.pooled.decision.rank, 5),
        }[step]
        assert to_numpy(timed(place.name, step, finished(work), rounds=3)) == pytest.approx(expected, rel=0.21)


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_fit(timed, place, method):
    data = map(place.array, main_design(1000, 250, 1000))
    fit = timed(place.name, f"{method} fit", finished(fitter(place.library, method=method), *data), rounds=3)
    assert int(fit.shared_rank) in (4, 5)


def test_batch_of_64(timed, place):
    data = map(place.array, draw(paper_design("top", 200), reps=64)[:2])
    fit = timed(place.name, "batch", finished(fitter(place.library), *data), rounds=3)
    assert 4.3 < np.mean(to_numpy(fit.shared_rank)) <= 5


@pytest.mark.parametrize(("engine", "p"), [("direct", 200), ("spectral", 1000)])
def test_64_replications(timed, place, engine, p):
    settings = {"engine": engine, "backend": place.library, "device": place.device, "dtype": place.dtype}
    table = timed(place.name, engine, lambda: run(paper_design("top", p), 64, **settings), rounds=2)
    assert 4.3 < table["shared_rank"].mean() <= 5
