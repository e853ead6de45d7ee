"""A fit in words: as text, and as a notebook table."""

from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pss._backend.arrays import has_values, is_array, to_numpy
from pss._result.covariance import labels_of
from pss._result.fit_fields import as_tuple
from pss._result.status import FAILED, ROWS_RESCALED

if TYPE_CHECKING:
    from pss._result.fit import Fit

_SHOWN = 8
_TOP_FEATURES = 5
_WITHOUT_SPIKED_MODEL = (
    "the bulk is not flat or the rows are dependent, so the ranks are unreliable; the covariance does not use them"
)


class _Summary(NamedTuple):
    title: str
    table: list[list[str]]
    facts: list[tuple[str, str]]
    warnings: list[str]


def as_text(fit: "Fit", messages: Callable[[], list[str]]) -> str:
    """Return the summary as aligned text."""
    summary = _summarise(fit, messages)
    widths = [max(len(cell) for cell in column) for column in zip(*summary.table, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in summary.table]
    lines += [f"{name}: {value}" for name, value in summary.facts]
    lines += [f"Warning: {text}" for text in summary.warnings]
    return "\n".join([summary.title, *(f"  {line}".rstrip() for line in lines)])


def as_html(fit: "Fit", messages: Callable[[], list[str]], top_features: Callable[[Any, int], list[Any]]) -> str:
    """Return the summary as a table. Everything is escaped, since feature names come from files."""
    summary = _summarise(fit, messages)
    facts, span = summary.facts, len(summary.table[0]) - 1 if summary.table else 1
    if summary.table and labels_of(fit.covariance) and fit.status.ndim == 0:
        for onto, basis in [("shared", fit.shared_basis), ("distinct", fit.distinct_basis)]:
            if basis.shape[-1]:
                names = ", ".join(map(str, top_features(onto, _TOP_FEATURES)))
                facts = [*facts, (f"first {onto} component", names)]

    def row(name: str, cells: list[str], tag: str = "td", span: int = 1) -> str:
        rest = "".join(f'<{tag} colspan="{span}" style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{escape(name)}</th>{rest}</tr>'

    rows = [row(cells[0], cells[1:], "td" if i else "th") for i, cells in enumerate(summary.table)]
    rows += [row(name, [value], span=span) for name, value in facts]
    rows += [row("warning", [text], span=span) for text in summary.warnings]
    return f"<table><caption>{escape(summary.title)}</caption>{''.join(rows)}</table>"


def _summarise(fit: "Fit", messages: Callable[[], list[str]]) -> _Summary:
    title = f"Partially shared subspace fit ({fit.method} method)"
    if not is_array(fit.status) or not has_values(fit.status):
        return _Summary(f"{title}, being traced", [], [], [])
    status = to_numpy(fit.status)
    good, batch = (status & FAILED) == 0, status.ndim > 0
    title += f", {fit.shared_basis.shape[-2]} features" + (f", batch of {status.shape}" if batch else "")

    def number(x: Any) -> str:
        values = to_numpy(x)[good]
        if not values.size:
            return "none"
        if values.min() == values.max():
            return f"{values.min():.4g}"
        return f"{values.mean():.3g} ({values.min():.3g} to {values.max():.3g})"

    def sequence(x: Any, marked: Any = None) -> str:
        values = to_numpy(x)
        marks = np.zeros(len(values), bool) if marked is None else to_numpy(marked)
        shown = [f"{value:.3g}{'*' * int(mark)}" for value, mark in zip(values[:_SHOWN], marks, strict=False)]
        return " ".join(shown) + (" ..." if len(values) > _SHOWN else "") or "none"

    several = isinstance(fit.n_background, tuple)
    tags = [f" {i}" if several else "" for i in range(len(as_tuple(fit.background_covariance)))]
    table = [
        ["", "target", *(f"background{tag}" for tag in tags)],
        ["rows", *map(str, (fit.n_target, *as_tuple(fit.n_background)))],
        ["noise level", *map(number, (fit.target_noise, *as_tuple(fit.background_noise)))],
        ["rank", *map(number, (fit.target_rank, *as_tuple(fit.background_rank)))],
        ["shared rank", *map(number, (fit.shared_rank, *fit.shared_ranks))],
    ]
    table = table if tags else [row[:2] for row in table[:-1]]
    facts = (
        []
        if batch
        else [("target spikes" + " (* shared)" * bool(tags), sequence(fit.target_spikes, fit.target_shared))]
    )
    for tag, cosines, cutoff, alpha in zip(tags, *map(as_tuple, (fit.cosines, fit.cutoff, fit.alpha)), strict=False):
        facts += [] if batch else [(f"cosines{tag}", sequence(cosines))]
        facts += [(f"cutoff{tag}", number(cutoff)), (f"alpha{tag}", number(alpha))]
    if fit.blend is not None:
        parts = ("joint span", "own", "transferred")
        facts += [("blend", ", ".join(f"{name} {number(to_numpy(fit.blend)[..., i])}" for i, name in enumerate(parts)))]
        if not batch and not to_numpy(fit.blend)[0] and good:
            facts += [("spectrum", _WITHOUT_SPIKED_MODEL)]
    if rescaled := np.count_nonzero(to_numpy(fit._cautions)[good] & ROWS_RESCALED):
        members = f" in {rescaled} of {status.size} members" if batch else ""
        facts += [("heavy tails", f"rows of unequal scale were rescaled before the spikes were counted{members}")]
    if (gain := fit._gain) is not None and good.any():
        facts += [("help from the background", _help(to_numpy(gain)[good], number(to_numpy(gain)[..., 0]), batch))]
    return _Summary(title, table, facts, messages())


def _help(gains: np.ndarray, amount: str, batch: bool) -> str:
    """Say what the background added to the held-out likelihood, and whether chance could have."""
    helped, unit = gains[:, 0] > gains[:, 1], "in the log-likelihood of a held-out row"
    if batch:
        return f"{amount} {unit}; beyond chance in {helped.sum()} of {len(helped)} members"
    if helped[0]:
        return f"+{amount} {unit}"
    if gains[0, 0] < -gains[0, 1]:
        return f"none. Using it did harm beyond chance: {amount} {unit}; the blend says how much it counted"
    return f"none shown. It did not help beyond chance: {amount} {unit}, where chance gives up to {gains[0, 1]:.2g}"
