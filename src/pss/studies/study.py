"""What a study is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._result.fit import Fit
from pss.simulate import Design, Sample

Columns = dict[str, np.ndarray]
Results = dict[str, Columns]


@dataclass(frozen=True)
class Study:
    """`quantities` are the prefixes of the measured columns that this study reports."""

    title: str
    cases: dict[str, Design]
    measure: Callable[[Design, Fit, Sample], dict[str, Any]]
    quantities: tuple[str, ...]
    figure: Callable[[Any, "Study", Results], None]
    known_ranks: bool = False  # the appendix's studies of theory are given the true ranks and noise
    refits: bool = False  # the measure needs the sample eigenvectors, which a fit has if nothing is shared
    engine: str | None = None
    with_adaptive: bool = False
