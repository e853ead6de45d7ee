"""The estimators that a simulation compares on the same draws: our methods, and the user's own functions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import Array, is_array, namespace
from pss._backend.tracing import map_arrays
from pss._input.checks import require_same_place
from pss._input.fixed_parameters import FixedParameters, split_fixed_parameters, validate_fixed_parameters
from pss._input.options import KEYWORDS, Options, require_valid_options
from pss._input.rows import Rows
from pss._linalg.masks import as_type
from pss._methods.registry import method_for
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss.simulate._design import Design
from pss.simulate._population import Population

UserEstimator = Callable[[Any, Any], Any]

FIT_OPTIONS = tuple(name for name in KEYWORDS if name not in ("seed", "missing"))
_ASYMMETRY = 1e-3  # of the largest entry


class BuiltInEstimator(NamedTuple):
    """One of our methods, with checked options."""

    options: Options
    fixed: tuple[FixedParameters, ...]  # of the target and the background, as numbers on the host

    def settings(self) -> dict[str, Any]:
        """Return the options by name, for a checkpoint to compare."""
        ranks = [None if one.rank is None else int(one.rank) for one in self.fixed]
        noise = [None if one.noise is None else float(one.noise) for one in self.fixed]
        settings = {name: getattr(self.options, name) for name in FIT_OPTIONS} | {"ranks": ranks, "noise": noise}
        # An option at its default is left out if a checkpoint may be older than the option.
        if settings["heavy_tails"] in (None, method_for(self.options).heavy_tails_by_default):
            del settings["heavy_tails"]
        if not settings["time_series"]:
            del settings["time_series"]
        return settings


Estimator = BuiltInEstimator | UserEstimator


def read_estimators(
    estimators: Any, shared: dict[str, Any], design: Design | Population, seed: int, noise_is_known: bool
) -> dict[str | None, Estimator]:
    """Check the estimators now, and not in the first chunk on some worker. A run's only method has no name."""
    if estimators is None:
        return {None: _built_in_estimator(shared, design, seed, noise_is_known)}
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            f"estimators is {'empty' if isinstance(estimators, Mapping) else f'a {type(estimators).__name__}'}. Pass a "
            "dict from names to dicts of options, or to functions of a target and a background."
        )
    checked: dict[str | None, Estimator] = {}
    for name, given in estimators.items():
        if not isinstance(name, str):
            raise TypeError(f"estimators has the name {name!r}. Name each estimator with text.")
        if isinstance(given, Mapping):
            require_valid_options(given, FIT_OPTIONS, f"estimators[{name!r}]")
            checked[name] = _built_in_estimator(shared | dict(given), design, seed, noise_is_known)
        elif callable(given):
            checked[name] = given
        else:
            raise TypeError(
                f"estimators[{name!r}] is a {type(given).__name__}. Pass a dict of options for pss.fit, such as "
                "{'method': 'adaptive'}, or a function of a target and a background."
            )
    if shared and not any(isinstance(one, BuiltInEstimator) for one in checked.values()):
        raise ValueError(f"{next(iter(shared))} is not used, since all estimators are functions. Leave it out.")
    return checked


def _built_in_estimator(
    given: dict[str, Any], design: Design | Population, seed: int, noise_is_known: bool
) -> BuiltInEstimator:
    given = {"center": False} | given
    if isinstance(given.get("noise"), np.ndarray | list) and len(given["noise"]) == design.p > 2:
        raise ValueError(
            "noise has an entry for each feature, but it is the pair of levels that a fit is told. For unequal "
            "noise in the data, draw from a pss.simulate.Population."
        )
    inputs = split_fixed_parameters(given.pop("ranks", None), given.pop("noise", None), 2)
    options = Options(**given, seed=seed)
    fixed = []
    for one, name, n in zip(inputs, ("target", "background"), (design.n_target, design.n_background), strict=True):
        if noise_is_known and one.noise is None:
            one = replace(one, noise=1.0)
        shape_only = Rows(name, np.broadcast_to(0.0, (n, design.p)), np.empty(0))
        fixed.append(validate_fixed_parameters(one, shape_only, options, method_for(options).min_eigenvalues))
    return BuiltInEstimator(options, tuple(fixed))


def checked_estimate(result: Any, target: Array) -> Covariance | Array:
    """Return what a user's function made of a chunk, (chunk, n, p), as covariances in the chunk's floating type."""
    estimate, shape = (
        result.covariance if isinstance(result, Fit) else result,
        (target.shape[0], *target.shape[-1:] * 2),
    )
    if not isinstance(estimate, Covariance) and not is_array(estimate):
        raise TypeError(
            f"The estimator returned a {type(result).__name__}. Return an array {shape}, or a batched Covariance."
        )
    if tuple(estimate.shape) != shape:
        raise ValueError(
            f"The estimator returned the shape {tuple(estimate.shape)}, but this chunk needs {shape}: a covariance "
            "for each replication. Work on the last two axes, with .mT for a transpose."
        )
    require_same_place(
        estimate.mean if isinstance(estimate, Covariance) else estimate, "The estimate", target, "the data"
    )
    xp, estimate = namespace(target), map_arrays(lambda x: as_type(x, target), estimate)
    if not isinstance(estimate, Covariance):
        skew, size = (xp.max(xp.abs(x), axis=(-2, -1)) for x in (estimate - estimate.mT, estimate))
        if bool(xp.any(skew > _ASYMMETRY * size)):
            raise ValueError("The estimator returned a matrix that is not symmetric. Return the covariance itself.")
    return estimate
