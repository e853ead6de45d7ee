"""Join results along a batch axis. Their ranks and rows may differ, so the narrower ones are padded."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from pss._backend.arrays import Array, has_values, namespace
from pss._backend.cached import identity, positions
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.threads import concat_across_cores
from pss._backend.tracing import fields_of, from_fields, map_arrays
from pss._input.checks import require_same_place
from pss._input.labels import abbreviate
from pss._linalg.columns import diagonal_matrix
from pss._linalg.masks import as_type, full, pad
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import (
    Covariance,
    allows_missing,
    labels_of,
    static_fields,
    with_common_batch,
    with_fields,
    with_input_format,
)
from pss._result.factor_covariance import FactorCovariance, with_core_root
from pss._result.fit import Fit
from pss._result.fit_fields import as_tuple, fit_with_input_format
from pss._result.stacked_covariance import StackedCovariance, with_parts, with_shared_rows

Result = TypeVar("Result", Fit, Covariance)


def stack(results: Iterable[Result]) -> Result:
    """Make one batch of fits, or of covariances, such as those of classes of unequal size.

    Parameters
    ----------
    results : iterable of Fit, or of Covariance
        Of one method, on the same features, backend, device and floating type, with equally many backgrounds and
        the same batch axes. Their rows and ranks may differ.

    Returns
    -------
    Fit or Covariance
        It has a new leading axis, and ``stacked[i]`` gives the i-th back. `n_target` and `n_background` are the
        largest, and `anomaly_score` of the own rows has NaN past a member's last.

    Examples
    --------
    >>> import pss
    >>> x, y, _ = pss.simulate.draw(pss.simulate.paper_design("top", p=100))
    >>> fits = pss.stack([pss.fit(rows, y) for rows in (x[:15], x[15:])])
    >>> fits.covariance.mahalanobis(y).shape, fits[1].n_target
    ((2, 100), 10)
    """
    members: list[Any] = _validate(results)
    with outside_inference_mode(), full_precision(_covariance_of(members[0]).mean):
        if isinstance(members[0], Fit):
            members = _with_own_sizes(members)
        else:
            members = [with_common_batch(member) for member in members]
        members = [map_arrays(lambda x: x[None, ...], member) for member in members]
        return concatenate_results([_with_common_labels(members), *members[1:]], axis=0)


def _with_common_labels(members: list[Any]) -> Any:
    """Return the first member, whose labels the stack takes, without those of its batch axes unless all agree."""
    first = _covariance_of(members[0])
    if all(_covariance_of(member)._batch_labels == first._batch_labels for member in members):
        return members[0]
    relabel: Any = fit_with_input_format if isinstance(members[0], Fit) else with_input_format
    return relabel(members[0], labels_of(first), allows_missing(first), ())


def concatenate_results(parts: Sequence[Any], axis: int, fill: float = 0, same_background: bool = False) -> Any:
    """Join arrays, or results that hold arrays, along a batch axis. What only some of the parts have is dropped.

    If the parts are pieces of one problem, with the `same_background`, they go on sharing its large arrays.
    """
    first = parts[0]
    if any(part is None for part in parts):
        return None
    if isinstance(first, tuple):
        joined = [concatenate_results(same, axis, 0, same_background) for same in zip(*parts, strict=True)]
        return type(first)(*joined) if hasattr(first, "_fields") else tuple(joined)
    if same_background and all(isinstance(part, StackedCovariance) for part in parts):
        return _concatenate_sharing_rows(parts, axis)
    if same_background and isinstance(first, AnomalyModel):
        return _concatenate_sharing_bases(parts, axis)
    if isinstance(first, Covariance):
        parts = _in_common_representation(parts)
    if not hasattr(first, "__dataclass_fields__"):
        later_axes = tuple(map(max, zip(*(part.shape[axis + 1 :] for part in parts), strict=True)))
        return concat_across_cores([pad(part, later_axes, fill) for part in parts], axis)
    arrays, static = fields_of(parts[0])
    fills = {"own_scores": float("nan"), "fingerprints": float("inf")} if isinstance(first, AnomalyModel) else {}
    joined_fields: dict[str, Any] = {
        name: concatenate_results([getattr(part, name) for part in parts], axis, fills.get(name, 0), same_background)
        for name in arrays
    }
    return from_fields(type(parts[0]), joined_fields | static)


def _concatenate_sharing_rows(covariances: Sequence[StackedCovariance], axis: int) -> Covariance:
    own = [(one.noise, one.mean, with_shared_rows(one._parts, None), one._core_root) for one in covariances]
    noise, mean, parts, core_root = concatenate_results(own, axis)
    shared = map_arrays(lambda x: _repeat(x, axis, mean.shape[axis]), covariances[0]._parts.background.unscaled)
    joined = with_parts(noise, mean, with_shared_rows(parts, shared), core_root)
    return with_fields(joined, **static_fields(covariances[0]))


def _concatenate_sharing_bases(models: Sequence[AnomalyModel], axis: int) -> AnomalyModel:
    """Every covariance of a model but the first is a background's own, so its basis need not be copied."""
    bases = [one.basis for one in models[0].covariances[1:]]

    def with_bases(model: AnomalyModel, new: Sequence[Array | None]) -> AnomalyModel:
        own, *theirs = model.covariances
        theirs = [with_fields(one, basis=basis) for one, basis in zip(theirs, new, strict=True)]
        return replace(model, covariances=(own, *theirs))

    joined = concatenate_results([with_bases(model, [None] * len(bases)) for model in models], axis)
    return with_bases(joined, [_repeat(basis, axis, joined.scores.shape[axis]) for basis in bases])


def _repeat(x: Array, axis: int, length: int) -> Array:
    """Broadcast the first member along a batch axis."""
    first = x[(*[slice(None)] * axis, slice(1), ...)]
    return namespace(x).broadcast_to(first, (*x.shape[:axis], length, *x.shape[axis + 1 :]))


def _in_common_representation(covariances: Sequence[Covariance]) -> Sequence[Covariance]:
    """Give all a noise level for each feature if one has that, and store all as factors if one is."""
    xp, levels = namespace(covariances[0].mean), max(one.noise.shape[-1] for one in covariances)
    covariances = [
        with_fields(one, noise=xp.broadcast_to(one.noise, (*one.noise.shape[:-1], levels))) for one in covariances
    ]
    if not any(isinstance(one, FactorCovariance) for one in covariances):
        return covariances
    width = max(one._width() for one in covariances)
    return [_as_factor(one, width) for one in covariances]


def _as_factor(covariance: Covariance, width: int) -> Covariance:
    """A padding column of the factor adds a 1 to the diagonal of its triangular root."""
    factor = covariance._white_factor()
    if isinstance(covariance, FactorCovariance):
        root = covariance._core_root
    else:
        root = diagonal_matrix((1 + covariance.excess) ** -0.5)
    if factor.shape[-1] < width:
        new = as_type(positions(width, root) >= factor.shape[-1], root)
        root = pad(root, (width, width)) + new * identity(width, root)
    result = with_core_root(covariance.noise, covariance.mean, factor, root)
    return with_fields(result, **static_fields(covariance))


def _with_own_sizes(fits: list[Any]) -> list[Any]:
    """Move each fit's numbers of rows into arrays, so that a member can be cut back to its own."""
    n_target = max(fit.n_target for fit in fits)
    n_background = tuple(map(max, zip(*(as_tuple(fit.n_background) for fit in fits), strict=True)))

    some_have_own_scores = any(fit._anomaly is not None and fit._anomaly.own_scores is not None for fit in fits)

    def with_sizes(fit: Fit) -> Fit:
        xp = namespace(fit.status)

        def for_each_member(number: int) -> Array:
            return full(number, tuple(fit.status.shape), fit.status)

        sizes, lengths = fit._sizes, fit._lengths
        if sizes is None:
            rows = (fit.n_target, *as_tuple(fit.n_background))[: 1 + len(as_tuple(fit.background_covariance))]
            sizes = xp.stack([for_each_member(n) for n in rows], axis=-1)
        anomaly = fit._anomaly
        if anomaly is not None and anomaly.own_scores is None and some_have_own_scores:
            anomaly, lengths = replace(anomaly, own_scores=anomaly.scores[..., :0]), for_each_member(0)
        if lengths is None:
            own_scores = None if anomaly is None else anomaly.own_scores
            lengths = for_each_member(fit.n_target if own_scores is None else own_scores.shape[-1])
        largest = n_background if isinstance(fit.n_background, tuple) else n_background[0]
        longest = xp.stack([for_each_member(0)] * 2, axis=-1) if fit._wild_rows is None else fit._wild_rows
        return replace(
            fit,
            _anomaly=anomaly,
            _sizes=sizes,
            _lengths=lengths,
            _wild_rows=longest,
            n_target=n_target,
            n_background=largest,
        )

    return [with_sizes(fit) for fit in fits]


def _covariance_of(result: Fit | Covariance) -> Covariance:
    return result.covariance if isinstance(result, Fit) else result


def _validate(results: Any) -> list[Any]:
    if isinstance(results, Fit | Covariance) or not isinstance(results, Iterable):
        raise TypeError(f"results is a {type(results).__name__}. Pass a list of fits, or of covariances.")
    members = list(results)
    if not members:
        raise ValueError("results is empty. Pass at least one fit or covariance.")
    kind = Fit if isinstance(members[0], Fit) else Covariance
    for i, member in enumerate(members):
        if not isinstance(member, kind):
            raise TypeError(f"results[{i}] is a {type(member).__name__}. Pass only fits, or only covariances.")
        require_same_place(_covariance_of(member).mean, f"results[{i}]", _covariance_of(members[0]).mean, "results[0]")
        for (what, own), first in zip(_traits(member).items(), _traits(members[0]).values(), strict=True):
            if own != first:
                own, first = (abbreviate(x) if what == "feature names" and x else x for x in (own, first))
                raise ValueError(
                    f"results[{i}] and results[0] differ in their {what}: {own} against {first}. Only results that "
                    "agree in that can be stacked, so fit them alike, with their columns in one order."
                )
    # A factor cannot hold a direction with less variance than the noise, which a covariance of the user's may have.
    if kind is Covariance and any(isinstance(one, FactorCovariance) for one in members):
        plain = [one.excess for one in members if not isinstance(one, FactorCovariance)]
        if any(has_values(excess) and bool(namespace(excess).any(excess < 0)) for excess in plain):
            return [replace(one) for one in members]
    return members


def _traits(result: Fit | Covariance) -> dict[str, Any]:
    """Return what the members of one batch must have in common."""
    covariance = _covariance_of(result)
    labels = labels_of(covariance)
    traits = {
        "number of features": covariance.shape[-1],
        "feature names": labels and labels.names,
        "batch axes": covariance.shape[:-2],
        "floating type": covariance.mean.dtype,
        "option missing": "estimate" if allows_missing(covariance) else "refuse",
    }
    if isinstance(result, Covariance):
        return traits
    backgrounds = len(as_tuple(result.background_covariance))
    return traits | {
        "method": result.method,
        "option center": result.center,
        "backgrounds": f"a list of {backgrounds}" if isinstance(result.n_background, tuple) else backgrounds,
        # Fits from files of version 1 and 2 lack fields that the cautions of later ones need.
        "file version": "3 or later" if result._places is not None or result.blend is None else "1 or 2",
        "held-out scores": "none" if result._anomaly is None else "some",
    }
