"""Covariance estimation and contrastive analysis through a partially shared subspace."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from pss import rmt, simulate
from pss._core.fitting import estimate_covariance, fit
from pss._core.prepared import Prepared, prepare
from pss._core.rank import RankEstimate, estimate_rank
from pss._inference.permutation import PermutationTest, permutation_test
from pss._inference.stability import stability
from pss._inference.stability_report import Stability
from pss._input.moments import Moments
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss._result.messages import FitWarning
from pss._result.stacking import stack
from pss._result.status import Caution, Status
from pss._saving import earlier_pickles as _earlier_pickles
from pss._saving.save_and_load import load, save
from pss._version import __version__

__all__ = [
    "Caution",
    "Covariance",
    "Fit",
    "FitWarning",
    "Moments",
    "PermutationTest",
    "Prepared",
    "RankEstimate",
    "Stability",
    "Status",
    "__version__",
    "estimate_covariance",
    "estimate_rank",
    "fit",
    "load",
    "permutation_test",
    "prepare",
    "rmt",
    "save",
    "simulate",
    "stability",
    "stack",
]

_earlier_pickles.register()


def __getattr__(name: str) -> _ModuleType:
    """Import the modules that need an extra when they are first used."""
    if name in ("plot", "scanpy", "skfolio", "sklearn", "torch"):
        return _importlib.import_module(f"pss.{name}")
    raise AttributeError(f"module 'pss' has no attribute {name!r}")
