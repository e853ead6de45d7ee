"""Plots of a single fit, a test or its stability. Each draws on a given or new matplotlib axis, and returns it."""

import math
from typing import Any, Literal

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from pss import rmt
from pss._backend.arrays import to_numpy
from pss._inference.permutation import PermutationTest, significant
from pss._inference.stability_report import RECURRING, Stability, most_frequent, recurs
from pss._input.containers import unwrap
from pss._input.labels import align_to_index
from pss._input.option_checks import one_of, whole_number
from pss._result.fit import Fit, Subspace, basis_of, require_single
from pss._result.fit_fields import as_tuple

__all__ = ["cosines", "loadings", "ratios", "scores", "spectrum", "stability"]

_MARKED, _PLAIN, _RULE = "tab:blue", "0.6", "tab:red"
_MAX_NUMBERS, _LEGEND_ROWS, _MAX_LISTED = 20, 20, 60
_MARKERS = "os^Dv"


def spectrum(
    fit: Fit, side: Literal["target", "background"] = "target", *, background: int = 0, ax: Axes | None = None
) -> Axes:
    """Sample eigenvalues against the Marchenko-Pastur fit and the detection threshold.

    Parameters
    ----------
    fit : Fit
    side : {"target", "background"}
    background : int
        Which one, after a fit to several.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_fit(fit, "spectrum")
    names = [f"{one_of(side, 'side', ('target', 'background'))}_{name}" for name in ("eigenvalues", "rank", "noise")]
    values, rank, noise, threshold, n = (
        _field(fit, name, background if side == "background" else 0)
        for name in (*names, f"{side}_threshold", f"n_{side}")
    )
    number, ratio = np.arange(1, len(values) + 1), fit.shared_basis.shape[-2] / (n - fit.center)
    model = noise * rmt.marchenko_pastur_quantile(1 - (number - 0.5) / len(values), ratio)
    ax = _axis(ax)
    ax.plot(number[rank:], values[rank:], ".", color=_PLAIN, label="bulk")
    ax.plot(number[:rank], values[:rank], "o", color=_MARKED, markersize=4, label=f"{rank} spikes")
    ax.plot(number, model, color="black", linewidth=1, label=f"Marchenko-Pastur, noise {noise:.3g}")
    ax.axhline(threshold, color=_RULE, linestyle="--", linewidth=1, label="threshold")
    # A square data set has eigenvalues near zero, which would take up the whole of a logarithmic axis.
    bottom = max(min(values.min(), model.min()), threshold / 300) / 1.5
    ax.set(yscale="log", ylim=(bottom, 1.5 * max(values[0], threshold)), title=f"Spectrum of the {side}")
    rescaled = fit.method == "adaptive"
    ax.set(xlabel="number", ylabel="eigenvalue, at equal noise" if rescaled else "eigenvalue")
    ax.legend()
    return ax


def cosines(fit: Fit, *, background: int = 0, ax: Axes | None = None) -> Axes:
    """Cosines of the principal angles against the cutoff.

    Parameters
    ----------
    fit : Fit
    background : int
        Which one, after a fit to several.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_fit(fit, "cosines")
    values, cutoff, rank = (_field(fit, name, background) for name in ("cosines", "cutoff", "shared_ranks"))
    number, ax = np.arange(1, len(values) + 1), _axis(ax)
    for part, color, label in [(slice(rank), _MARKED, "shared"), (slice(rank, None), _PLAIN, "not shared")]:
        if len(number[part]):
            ax.bar(number[part], values[part], color=color, label=label)
    ax.axhline(cutoff, color=_RULE, linestyle="--", linewidth=1, label=f"cutoff {cutoff:.2f}")
    ax.set(xlabel="principal pair", ylabel="cosine", ylim=(0, 1.05), title=f"Shared rank {rank}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def scores(
    fit: Fit,
    x: Any,
    labels: Any = None,
    *,
    onto: Subspace = "distinct",
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Samples on two components, coloured by label.

    Parameters
    ----------
    fit : Fit
    x : data, shape (n, p)
    labels : sequence, shape (n,), optional
        In the order of the rows; a Series follows its index. The legend keeps the order of categories, and else
        of first appearance. More than 20 different numbers get a colour scale.
    onto : {"distinct", "shared", "contrast"}
    components : pair of int
        Their positions, from 0.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_fit(fit, "scores")
    if np.shape(components) != (2,):
        raise ValueError(f"components must be a pair of positions, such as (0, 1); got {components!r}.")
    pair = [whole_number(position, "components") for position in components]
    points = to_numpy(unwrap(fit.transform(x, onto, max(pair) + 1), "x").values)[..., pair].reshape(-1, 2)
    labels = align_to_index(labels, unwrap(x, "x").index, "labels", "x")
    tags = None if labels is None else _one_each(labels, len(points), "labels", "rows of x")
    ax = _axis(ax)
    if tags is None:
        ax.scatter(points[:, 0], points[:, 1], s=14, color=_MARKED)
    elif tags.dtype.kind in "iuf" and len(np.unique(tags)) > _MAX_NUMBERS and _categories(labels) is None:
        ax.figure.colorbar(ax.scatter(points[:, 0], points[:, 1], s=14, c=tags), ax=ax)
    else:
        dots = [
            ax.scatter(
                points[members, 0],
                points[members, 1],
                s=14,
                alpha=0.8,
                color=color,
                marker=_MARKERS[i // 20 % 5],
                label=name,
            )
            for i, (name, (members, color)) in enumerate(_groups(tags, _categories(labels)).items())
        ]
        _legend(ax, dots)
    sizes = _component_sizes(fit, onto, max(pair) + 1)
    xlabel, ylabel = (f"{onto} component {position} ({sizes[position]})" for position in pair)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _component_sizes(fit: Fit, onto: Subspace, components: int) -> list[str]:
    """Describe each component by its variance ratio for a contrast, and otherwise by its fraction of the variance."""
    own, theirs = fit.variances(onto, components)
    if onto == "contrast" and theirs is not None:
        return [f"variance ratio {ratio:.3g}" for ratio in to_numpy(own) / to_numpy(theirs)]
    return [f"{fraction:.1%} of the variance" for fraction in to_numpy(own) / to_numpy(fit.covariance.diagonal()).sum()]


def ratios(test: PermutationTest, *, ax: Axes | None = None) -> Axes:
    """The variance ratios of a permutation test against the largest ratio of each shuffle.

    Parameters
    ----------
    test : PermutationTest
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(test, PermutationTest):
        raise TypeError(f"test is a {type(test).__name__}. Pass the result of pss.permutation_test.")
    values, null, n_significant = to_numpy(test.ratios), to_numpy(test.null), significant(test)
    number, ax = np.arange(len(values)), _axis(ax)
    ax.axhspan(*np.quantile(null, [0.05, 0.95]), color=_PLAIN, alpha=0.3, label="largest ratio of 9 shuffles in 10")
    ax.axhline(np.quantile(null, 0.95), color=_RULE, linestyle="--", linewidth=1, label="p = 0.05")
    for part, color, label in [
        (slice(n_significant), _MARKED, "beyond chance"),
        (slice(n_significant, None), "0.3", "within chance"),
    ]:
        if len(number[part]):
            ax.plot(number[part], values[part], "o", color=color, label=label)
    ax.set(xlabel="component", ylabel="variance ratio", yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if max(values[0], null.max()) < 100 * values[-1] else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.set(title=f"{n_significant} of {len(values)} ratios beyond chance")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def stability(report: Stability, component: int = 0, *, n: int = 20, ax: Axes | None = None) -> Axes:
    """The features that halves of the rows select most often for one component.

    Parameters
    ----------
    report : Stability
    component : int
        Its position, from 0.
    n : int
        How many features to name.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(report, Stability):
        raise TypeError(f"report is a {type(report).__name__}. Pass the result of pss.stability.")
    agreement = to_numpy(report.agreement)
    if whole_number(component, "component") >= len(agreement):
        raise ValueError(f"component={component}, but the report has {len(agreement)}. Count them from 0.")
    features = most_frequent(report, component)[: whole_number(n, "n", minimum=1)]
    fractions = [fraction for _, fraction in features]
    ax = _axis(ax)
    ax.barh(range(len(fractions)), fractions, color=[_MARKED if recurs(fraction) else _PLAIN for fraction in fractions])
    ax.axvline(RECURRING, color=_RULE, linestyle="--", linewidth=1)
    ax.set_yticks(range(len(fractions)), [_literal(name) for name, _ in features])
    ax.set(
        xlabel=f"fraction of halves with it among the top {report._top}",
        xlim=(0, 1),
        ylim=(max(len(fractions), 1) - 0.5, -0.5),
    )
    ax.set(title=f"{report._onto} component {component}: agreement {agreement[component]:.2f}")
    return ax


def loadings(
    fit: Fit,
    onto: Subspace = "distinct",
    component: int = 0,
    *,
    n: int = 20,
    groups: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The loadings of one component: the largest by name, or all of them by group.

    Parameters
    ----------
    fit : Fit
    onto : {"distinct", "shared", "contrast"}
    component : int
        Its position, from 0.
    n : int
        How many features to name, without `groups`.
    groups : sequence of shape (p,), or mapping or Series from feature names, optional
        Each feature's group, such as its sector.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    _require_fit(fit, "loadings")
    title = f"{onto} component {component}"
    if groups is None:
        names, values = zip(*fit.top_features(onto, component, n), strict=True)
        ax = _axis(ax)
        ax.barh(range(len(names)), values, color=[_MARKED if value > 0 else _RULE for value in values])
        ax.set_yticks(range(len(names)), map(_literal, names))
        ax.set(xlabel="loading", ylim=(len(names) - 0.5, -0.5), title=title)
        return ax
    column = to_numpy(basis_of(fit, onto, whole_number(component, "component") + 1))[:, -1]
    order = _categories(groups)
    if hasattr(groups, "keys") and fit.feature_names:
        if missing := [name for name in fit.feature_names if name not in groups]:
            raise ValueError(f"groups has no entry for the feature {missing[0]!r}. Give every feature a group.")
        groups = [groups[name] for name in fit.feature_names]
    grouped, start, middles = _groups(_one_each(groups, len(column), "groups", "features"), order), 0, []
    ax = _axis(ax)
    for members, color in grouped.values():
        ax.vlines(start + np.arange(len(members)), 0, column[members], color=color, linewidth=1)
        middles.append(start + len(members) / 2)
        start += len(members)
    shown = slice(None, None, math.ceil(len(grouped) / (2 * _LEGEND_ROWS)))
    size = None if len(grouped) <= _LEGEND_ROWS else "x-small"
    ax.set_xticks(middles[shown], list(grouped)[shown], rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set(ylabel="loading", title=title)
    return ax


def _require_fit(fit: Any, what: str) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit.")
    require_single(fit, f"pss.plot.{what}")


def _field(fit: Fit, name: str, background: int) -> Any:
    choices = as_tuple(getattr(fit, name))
    if whole_number(background, "background") >= len(choices):
        raise ValueError(f"background={background}, but the fit has {len(choices)}. Count them from 0.")
    value = choices[background]
    return value if isinstance(value, int) else to_numpy(value)[()]


def _axis(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _one_each(tags: Any, length: int, name: str, what: str) -> np.ndarray:
    tags = to_numpy(tags) if hasattr(tags, "device") else np.asarray(tags)
    if tags.shape != (length,):
        raise ValueError(f"{name} has shape {tags.shape}, but there are {length} {what}. Give one for each.")
    return tags


def _categories(labels: Any) -> list[Any] | None:
    """Return the order that a pandas or Polars categorical declares."""
    categories: Any = getattr(getattr(labels, "dtype", None), "categories", None)
    return list(categories) if hasattr(categories, "shape") else None


def _groups(tags: np.ndarray, order: list[Any] | None) -> dict[str, tuple[np.ndarray, Any]]:
    """Return the members and the colour of each tag: in the given order, by size for numbers, or as they appear."""
    texts = np.array([str(tag) for tag in tags])
    if order is None:
        order = list(np.unique(tags)) if tags.dtype.kind in "biuf" else []
    present = dict.fromkeys(texts.tolist())
    names = list(dict.fromkeys([*(name for name in map(str, order) if name in present), *present]))
    palette = pyplot.get_cmap("tab10" if len(names) <= 10 else "tab20")
    return {_literal(name): (np.flatnonzero(texts == name), palette(i % 20)) for i, name in enumerate(names)}


def _legend(ax: Axes, dots: list[Any]) -> None:
    """List a few labels inside the axis, and many beside it, in columns."""
    listed = dots[:_MAX_LISTED]
    names = [dot.get_label() for dot in listed]
    if len(dots) <= 8:
        ax.legend(listed, names)
        return
    title = f"the first {len(listed)} of {len(dots)}" if len(dots) > len(listed) else None
    layout: dict[str, Any] = {
        "ncols": math.ceil(len(listed) / _LEGEND_ROWS),
        "columnspacing": 0.6,
        "handletextpad": 0.1,
    }
    ax.legend(
        listed, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize="x-small", title=title, frameon=False, **layout
    )


def _literal(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")
