"""The one place that chooses between the methods."""

from typing import Any

from pss._input.option_checks import one_of
from pss._input.options import Options
from pss._methods.adaptive.background import Background
from pss._methods.adaptive.method import ADAPTIVE
from pss._methods.interface import Method
from pss._methods.paper.method import PAPER
from pss._steps.spectrum import Spectrum

METHODS: dict[str, Method[Any, Any]] = {"paper": PAPER, "adaptive": ADAPTIVE}

ReducedBackground = Spectrum | Background
"""What the `reduce` of either method returns."""


def method_for(options: Options, groups: Any = None) -> Method[Any, Any]:
    """Return the method that the options name, refusing any option that it would ignore."""
    method = METHODS[one_of(options.method, "method", METHODS)]
    for name, reason in method.unused.items():
        if groups is not None if name == "groups" else options.is_set(name):
            raise ValueError(f"{name} is not used by method={options.method!r}, which {reason}. Leave it out.")
    if options.shared_rank is not None and options.is_set("margin"):
        raise ValueError("margin is not used when shared_rank is given. Leave one of them out.")
    return method
