"""Keep the pickles of earlier releases readable.

A pickle names each class by its module. For a class that has since moved or been renamed, `register` makes the old
name lead to it again. Only names inside this package are added.
"""

import sys
from types import ModuleType
from typing import Any

from pss._core.prepared import Prepared
from pss._core.rank import RankEstimate
from pss._inference.permutation import PermutationTest
from pss._inference.stability_report import Stability
from pss._input.block_matrices import DaskMatrix, FileMatrix, SparseMatrix
from pss._input.fixed_parameters import FixedParameters
from pss._input.labels import BatchAxis, OriginalPositions
from pss._input.options import Options
from pss._input.rows import Rows
from pss._input.sampling import KeptRows
from pss._input.scatter import Scatter


class _Discarded:
    """Stands for any part of the decomposition in a pickled `Prepared`, which is computed again."""

    def __new__(cls, *_: Any) -> "_Discarded":
        return super().__new__(cls)


_MOVED: dict[str, type] = {
    "_estimate.options.Options": Options,
    "_input.held.Chunked": DaskMatrix,
    "_input.held.Sparse": SparseMatrix,
    "_input.held.Stored": FileMatrix,
    "_input.labels.Members": BatchAxis,
    "_input.labels.Places": OriginalPositions,
    "_input.sampling.Sample": KeptRows,
    "_input.sources.Rows": Rows,
    "_input.sources.Scatter": Scatter,
    "_permutation.PermutationTest": PermutationTest,
    "_prepared.Prepared": Prepared,
    "_rank.RankEstimate": RankEstimate,
    "_result.stability.Stability": Stability,
    "_settings.known.Known": FixedParameters,
    "_settings.options.Options": Options,
    "_steps.known.Known": FixedParameters,
    "_steps.options.Options": Options,
}
_OF_DECOMPOSITIONS = (
    "_adaptive.background.Background",
    "_adaptive.cautions.Wild",
    "_adaptive.feature_noise.Whitened",
    "_adaptive.features.Features",
    "_adaptive.features.Pattern",
    "_adaptive.noise_levels.Features",
    "_adaptive.spiked.Whitened",
    "_estimate.spectrum.Spectrum",
    "_steps.noise.NoiseLaw",
    "_steps.noise_law.NoiseLaw",
    "_steps.spectrum.Spectrum",
    "_steps.spikes.Spikes",
)


def register() -> None:
    """Add the old names. Every module of the package that still has one of them must have been imported."""
    for path, cls in (_MOVED | dict.fromkeys(_OF_DECOMPOSITIONS, _Discarded)).items():
        module, _, name = f"pss.{path}".rpartition(".")
        vars(_module(module)).setdefault(name, cls)


def _module(name: str) -> ModuleType:
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name, "Only the pickles of earlier releases refer to this module.")
    return sys.modules[name]
