"""A fit in words: as text, and as a notebook table."""

from collections.abc import Callable
from html import escape
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import has_values, is_array, to_numpy
from pss._result.covariance import labels_of
from pss._result.record import OFFERS, FitRecord, each
from pss._result.status import FAILED, ROWS_RESCALED

_SHOWN = 8
_TOP_FEATURES = 5
_WITHOUT_SPIKED_MODEL = (
    "the bulk is not flat or the rows are dependent, so the ranks are rough; the covariance does not use them"
)


class _Account(NamedTuple):
    title: str
    table: list[list[str]]
    facts: list[tuple[str, str]]
    warnings: list[str]


def as_text(fit: FitRecord, messages: Callable[[], list[str]]) -> str:
    """Return the account as aligned text."""
    account = _account(fit, messages)
    widths = [max(len(cell) for cell in column) for column in zip(*account.table, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in account.table]
    lines += [f"{name}: {value}" for name, value in account.facts]
    lines += [f"Warning: {text}" for text in account.warnings]
    return "\n".join([account.title, *(f"  {line}".rstrip() for line in lines)])


def as_html(fit: FitRecord, messages: Callable[[], list[str]], top_features: Callable[[Any, int], list[Any]]) -> str:
    """Return the account as a table. Everything is escaped, since feature names come from files."""
    account = _account(fit, messages)
    facts, span = account.facts, len(account.table[0]) - 1 if account.table else 1
    if account.table and labels_of(fit.covariance) and fit.status.ndim == 0:
        for onto, basis in [("shared", fit.shared_basis), ("distinct", fit.distinct_basis)]:
            if basis.shape[-1]:
                names = ", ".join(map(str, top_features(onto, _TOP_FEATURES)))
                facts = [*facts, (f"first {onto} component", names)]

    def row(name: str, cells: list[str], tag: str = "td", span: int = 1) -> str:
        rest = "".join(f'<{tag} colspan="{span}" style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{escape(name)}</th>{rest}</tr>'

    rows = [row(cells[0], cells[1:], "td" if i else "th") for i, cells in enumerate(account.table)]
    rows += [row(name, [value], span=span) for name, value in facts]
    rows += [row("warning", [text], span=span) for text in account.warnings]
    return f"<table><caption>{escape(account.title)}</caption>{''.join(rows)}</table>"


def _account(fit: FitRecord, messages: Callable[[], list[str]]) -> _Account:
    title = f"Partially shared subspace fit ({fit.method} method)"
    if not is_array(fit.status) or not has_values(fit.status):
        return _Account(f"{title}, being traced", [], [], [])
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
    tags = [f" {i}" if several else "" for i in range(len(each(fit.background_covariance)))]
    table = [
        ["", "target", *(f"background{tag}" for tag in tags)],
        ["rows", *map(str, (fit.n_target, *each(fit.n_background)))],
        ["noise level", *map(number, (fit.target_noise, *each(fit.background_noise)))],
        ["rank", *map(number, (fit.target_rank, *each(fit.background_rank)))],
        ["shared rank", *map(number, (fit.shared_rank, *fit.shared_ranks))],
    ]
    table = table if tags else [row[:2] for row in table[:-1]]
    facts = (
        []
        if batch
        else [("target spikes" + " (* shared)" * bool(tags), sequence(fit.target_spikes, fit.target_shared))]
    )
    for tag, cosines, cutoff, alpha in zip(tags, *map(each, (fit.cosines, fit.cutoff, fit.alpha)), strict=False):
        facts += [] if batch else [(f"cosines{tag}", sequence(cosines))]
        facts += [(f"cutoff{tag}", number(cutoff)), (f"alpha{tag}", number(alpha))]
    if OFFERS[fit.method].whole_spectrum:
        parts = ("joint span", "own", "transferred")
        facts += [("blend", ", ".join(f"{name} {number(to_numpy(fit.blend)[..., i])}" for i, name in enumerate(parts)))]
        if not batch and not to_numpy(fit.blend)[0] and good:
            facts += [("spectrum", _WITHOUT_SPIKED_MODEL)]
    if rescaled := np.count_nonzero(to_numpy(fit._cautions)[good] & ROWS_RESCALED):
        members = f" in {rescaled} of {status.size} members" if batch else ""
        facts += [("heavy tails", f"rows of unequal scale were rescaled before the spikes were counted{members}")]
    if (gain := fit._gain) is not None and good.any():
        facts += [("help from the background", _help(to_numpy(gain)[good], number(to_numpy(gain)[..., 0]), batch))]
    return _Account(title, table, facts, messages())


def _help(gains: np.ndarray, amount: str, batch: bool) -> str:
    """Say what the background added to the held-out likelihood, and whether chance could have."""
    helped, unit = gains[:, 0] > gains[:, 1], "in the log-likelihood of a held-out row"
    if batch:
        return f"{amount} {unit}; beyond chance in {helped.sum()} of {len(helped)} members"
    if helped[0]:
        return f"+{amount} {unit}"
    if gains[0, 0] < -gains[0, 1]:
        return f"none. Leaning on it did harm beyond chance: {amount} {unit}; the blend says how much it counted"
    return f"none shown. It did not help beyond chance: {amount} {unit}, where chance gives up to {gains[0, 1]:.2g}"
