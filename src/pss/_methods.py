"""The one place that chooses between the methods."""

from typing import Any

from pss._adaptive.method import ADAPTIVE
from pss._input.numbers import one_of
from pss._outcome.method import Method
from pss._paper.method import PAPER
from pss._settings.options import Options

METHODS = {"paper": PAPER, "adaptive": ADAPTIVE}


def method_for(options: Options, groups: Any = None) -> Method:
    """Return the method that the options name, refusing any option that it would ignore."""
    method = METHODS[one_of(options.method, "method", METHODS)]
    for name, reason in method.unused.items():
        if groups is not None if name == "groups" else options.is_set(name):
            raise ValueError(f"{name} is not used by method={options.method!r}, which {reason}. Leave it out.")
    if options.shared_rank is not None and options.is_set("margin"):
        raise ValueError("margin is not used when shared_rank is given. Leave one of them out.")
    return method
