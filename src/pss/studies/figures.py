"""The studies' figures. Each function draws on a matplotlib figure that it is handed."""

from typing import Any

import numpy as np

from pss.studies.measures import ALPHAS
from pss.studies.study import Columns, Results, Study


def ranks(figure: Any, study: Study, results: Results) -> None:
    """Show how often each method gives each shared rank, as the area of a dot."""
    for ax, (case, table) in zip(_panels(figure, len(results), "shared rank", True), results.items(), strict=True):
        columns = _columns(table, "rank")
        for position, values in enumerate(columns.values()):
            levels, counts = np.unique(values, return_counts=True)
            ax.scatter(np.full(len(levels), position), levels, s=160 * counts / len(values), color="tab:blue")
        ax.axhline(study.cases[case].shared_rank, color="tab:red", linestyle="--", linewidth=1, label="true rank")
        ax.set_xticks(range(len(columns)), list(columns), rotation=30)
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.set(title=case, xlim=(-0.5, len(columns) - 0.5))
    _legend(figure)


def errors(figure: Any, study: Study, results: Results) -> None:
    """Show each method's Frobenius errors."""
    for ax, (case, table) in zip(_panels(figure, len(results), "Frobenius error", True), results.items(), strict=True):
        _boxes(ax, _columns(table, "error"), rotation=60)
        ax.set(title=case, yscale="log")
        ax.set_yticks([10, 20, 40, 80], ["10", "20", "40", "80"])
        ax.minorticks_off()


def against_limits(figure: Any, study: Study, results: Results) -> None:
    """Show the first quantity, with its mean limit where theory gives one."""
    quantity = study.quantities[0]
    for ax, (case, table) in zip(_panels(figure, len(results), quantity, True), results.items(), strict=True):
        columns, limits = _columns(table, quantity), _columns(table, "limit")
        _boxes(ax, columns, rotation=30 * (quantity == "error"))
        where = np.array([list(columns).index(name) for name in limits])
        means = [values.mean() for values in limits.values()]
        ax.hlines(means, where - 0.45, where + 0.45, color="tab:red", linestyle=":", label="limit")
        ax.set(title=case)
    _legend(figure)


def consistency(figure: Any, study: Study, results: Results) -> None:
    """Show accuracy and identification rate against the size."""
    sizes = [design.p // 50 for design in study.cases.values()]
    titles = {"exact": "Accuracy", "found": "Identification rate"}
    for ax, (quantity, title) in zip(_panels(figure, 2, "proportion", True), titles.items(), strict=True):
        for name in _columns(next(iter(results.values())), quantity):
            ax.plot(sizes, [table[f"{quantity} {name}"].mean() for table in results.values()], "o-", label=name)
        ax.set(title=title, xlabel="m, where p = 50 m", xticks=sizes)
        ax.legend()


def weights(figure: Any, study: Study, results: Results) -> None:
    """Show both errors against the weight, with three choices of it."""
    panels = [(case, quantity) for case in results for quantity in ("projection", "covariance")]
    for ax, (case, quantity) in zip(_panels(figure, len(panels), "Frobenius error", False), panels, strict=True):
        table, design = results[case], study.cases[case]
        ax.boxplot(list(_columns(table, quantity).values()), positions=ALPHAS, widths=0.05, manage_ticks=False)
        by_size = design.n_target / (design.n_target + design.n_background)
        ax.axvline(by_size, color="tab:red", linestyle="--", label="by sample size")
        ax.axvline(table["alpha optimal"].mean(), color="tab:green", linestyle="--", label="optimal")
        ax.axvline(table["alpha estimated"].mean(), color="tab:blue", linestyle=":", label="estimated")
        ax.set(title=f"{case}, {quantity}", xlabel="alpha", xlim=(0, 1))
    _legend(figure)


def scaling(figure: Any, study: Study, results: Results) -> None:
    """Show the mean error against p, with the middle 80% of replications shaded."""
    names = list(dict.fromkeys(case.split(",")[0] for case in results))
    for ax, name in zip(_panels(figure, len(names), "Frobenius error", True), names, strict=True):
        cases = [case for case in results if case.startswith(f"{name},")]
        sizes = [study.cases[case].p for case in cases]
        for method in _columns(results[cases[0]], "error"):
            values = np.array([results[case][f"error {method}"] for case in cases])
            ax.plot(sizes, values.mean(axis=1), "o-", label=method)
            ax.fill_between(sizes, *np.quantile(values, [0.1, 0.9], axis=1), alpha=0.15)
        ax.set(title=name, xscale="log", xlabel="p")
    _legend(figure)


def _panels(figure: Any, count: int, label: str, share: bool) -> list[Any]:
    rows = 1 if count <= 4 else 2
    figure.set_size_inches(max(9, 3.1 * count / rows), 3.7 * rows)
    axes = figure.subplots(rows, count // rows, sharey=share, squeeze=False)
    for ax in axes[:, 0]:
        ax.set_ylabel(label)
    return list(axes.flat)


def _columns(table: Columns, quantity: str) -> Columns:
    return {name.partition(" ")[2]: values for name, values in table.items() if name.startswith(f"{quantity} ")}


def _boxes(ax: Any, columns: Columns, rotation: int) -> None:
    ax.boxplot(list(columns.values()), positions=range(len(columns)), flierprops={"markersize": 2})
    ax.set_xticks(range(len(columns)), list(columns), rotation=rotation)


def _legend(figure: Any) -> None:
    """Put the first panel's legend under all of them, where it hides no data."""
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
