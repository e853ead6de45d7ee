"""Status and caution bits in words, for summaries and warnings."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from pss._backend.arrays import Array, to_numpy
from pss._input.user_warnings import warn
from pss._result.status import (
    BACKGROUND_SHIFT,
    FAILED,
    NAMED_BY,
    SERIOUS,
    Caution,
    Diagnostics,
    Status,
)


class FitWarning(UserWarning):
    """The result is probably wrong. `Fit.cautions` lists the same problems, and milder ones, with their codes."""


class Notice(str):
    """A stable code, with the message that explains it."""

    message: str
    grave: bool  # it raises a `FitWarning`

    def __new__(cls, code: str, message: str = "", grave: bool = False) -> Self:
        notice = super().__new__(cls, code)
        notice.message, notice.grave = message, grave
        return notice

    @property
    def code(self) -> str:
        return str(self)


_EITHER_SIDE: dict[type, dict[int, str]] = {
    Status: {
        Status.TARGET_NOT_FINITE: (
            "The {side} holds NaN or infinity, so the covariances are NaN. Impute its missing values, or pass "
            "missing='estimate'."
        ),
        Status.TARGET_NO_NOISE: (
            "The {side} has no noise, so the covariances are NaN. Drop constant columns and repeated rows, or give "
            "noise=."
        ),
        Status.TARGET_MAX_RANK: "The {side} has more spikes than max_rank, and the weakest were left out. Raise it.",
    },
    Caution: {
        Caution.TARGET_WEAK_SPIKES: (
            "The {side}'s given rank includes spikes at or under the bulk edge. Their eigenvectors are noise, "
            "so they cannot be shared. Give a lower rank, or leave ranks out."
        ),
        Caution.TARGET_DEAD_FEATURES: (
            "Many of the {side}'s columns are constant, which biases its noise level and rank. Drop them, or "
            "use method='adaptive'."
        ),
        Caution.TARGET_COARSE_FLOATS: (
            "The {side}'s variances span so wide a range that rounding affects the small ones. Pass float64, on a "
            "device that has it, or bring the columns to a similar scale."
        ),
        Caution.TARGET_FELL_BACK: (
            "The iterative solver did not converge for the {side}, so the exact one was used; or if the data are "
            "sparse, their weakest spikes are approximate. Pass solver='exact' to skip the iteration."
        ),
        Caution.TARGET_WILD_ROW: (
            "Row {row} of the {side}, counting from 0, is an outlier that dominates the estimate. Check its units, "
            "or leave it out."
        ),
        Caution.TARGET_WILD_VALUE: (
            "The {side} has an outlier at row {row}, column {column}, counting from 0, which dominates that column's "
            "variance. If it is a code for a missing value, make it NaN and pass missing='estimate'."
        ),
        Caution.TARGET_RANK_AT_LIMIT: (
            "The {side}'s rank is only the limit at which the count stops, so it reflects the size of the table. Do "
            "not report it, or the shared rank, as a finding. The covariance and the p-values hold, and the subspaces "
            "are still those of the leading directions; pss.stability shows how stable they are."
        ),
        Caution.TARGET_FAINT_FEATURES: (
            "A column of the {side} varies far less than the noise level that the paper's method gives to all, so "
            "its variance is overstated. Drop or rescale it, or use method='adaptive'."
        ),
    },
}
_WHOLE_FIT: dict[type, dict[int, str]] = {
    Status: {
        Status.SHARED_RANK_LOWERED: (
            "shared_rank was lowered to the number of spikes that both data sets show. Give a lower one."
        ),
    },
    Caution: {
        Caution.CUTOFF_TOO_HIGH: (
            "The cutoff has degenerated: nothing is shared despite large cosines. Try method='adaptive', "
            "a margin, or shared_rank."
        ),
        Caution.CUTOFF_NEAR_CHANCE: (
            "The cutoff has degenerated: it is near the cosine that unrelated subspaces reach by chance, so "
            "the shared rank may be too high. Try method='adaptive'."
        ),
        Caution.CYCLED: (
            "Algorithm 1 did not converge: it cycled between ranks, and stopped at the first repeat. "
            "Give shared_rank, or try method='adaptive'."
        ),
        Caution.NEARLY_SHARED: (
            "Nothing is shared despite large cosines: the subspaces lie close, but further apart than noise "
            "explains. The covariance may use the background all the same. To treat them as shared, give "
            "shared_rank."
        ),
        Caution.NO_FLOOR: (
            "Spikes take up half of a spectrum, where the count stops, so the ranks are unreliable. The covariance "
            "and onto='contrast' do not rest on them: prefer those to the shared and distinct subspaces."
        ),
        Caution.NOT_SPIKED: (
            "The spiked model does not describe these data: under the spikes, the eigenvalues are far from those of "
            "white noise. This covariance may be worse than plain shrinkage. Use method='adaptive'."
        ),
        Caution.HEAVY_TAILS: (
            "The rows' lengths vary more than those of Gaussian rows do. The largest rows may then count as spikes, "
            "which raises the ranks and hides what is shared. Pass heavy_tails=True."
        ),
        Caution.CONSTANT_FEATURES: (
            "Column {column} is constant in every data set, and perhaps others are. Nothing shows its variance, so it "
            "was given a small one. Drop such columns, above all before building a portfolio."
        ),
        Caution.QUIET_FEATURES: (
            "Column {column} varies far less in the target than the other data suggest, and perhaps more columns do. "
            "Where a background shows how much it can vary, it was given that variance; otherwise it keeps its own. "
            "Check its sensor and its units."
        ),
        Caution.ALIKE_ROWS: (
            "Many of the target's rows are far more similar than the rest, as replicates or neighbours in time are, so "
            "new rows will seem too far away. Pass groups= with one label for the rows that belong together, or "
            "time_series=True if the rows are in time order."
        ),
        Caution.REPEATED_ROWS: (
            "The target is a long stream with duplicate rows. It has kept too few to count each once, so new "
            "rows will seem too far away. Stream each row once, or pass the rows themselves."
        ),
        Caution.SERIAL_CORRELATION: (
            "Each of the target's rows is correlated with the next, so the fit is too confident. If the rows are in "
            "time order, pass time_series=True. If they are sorted by subject, pass groups=."
        ),
        Caution.OTHER_UNITS: (
            "Many features vary on a far different scale in the background than in the target, so the two seem to be "
            "in different units. time_series=True blends their covariances, which then does harm. Convert the "
            "background, or leave the option out."
        ),
        Caution.SHARED_ROWS: (
            "Some of the target's rows also occur in the background, which therefore counted for less. "
            "Remove them from the background."
        ),
    },
}


def notices(diagnostics: Diagnostics, names: Sequence[Any] | None = None, serious: int = SERIOUS) -> tuple[Notice, ...]:
    """Put status and caution bits in words; for a batch, say which members they concern."""
    status = to_numpy(diagnostics.status)
    cautions = np.where(status & FAILED, 0, to_numpy(diagnostics.cautions))
    indices = diagnostics.indices()
    result = []
    for kind, bits in [(Status, status), (Caution, cautions)]:
        texts = dict(_WHOLE_FIT[kind])
        for bit, text in _EITHER_SIDE[kind].items():
            texts[int(bit)] = text.replace("{side}", "target")
            texts[int(bit) << BACKGROUND_SHIFT] = text.replace("{side}", "background")
        for bit, text in sorted(texts.items()):
            members = np.argwhere(np.atleast_1d(bits) & int(bit))
            if not len(members):
                continue
            code = str(kind(bit).name).lower()
            if kind is Caution and bit in NAMED_BY:
                named = {what: int(indices[field][tuple(members[0])]) for what, field in NAMED_BY[Caution(bit)].items()}
                text = text.format(**{what: _position_text(what, number, names) for what, number in named.items()})
            result.append(Notice(code, text + _which_members(members, bits), kind is Status or bool(bit & serious)))
    return tuple(result)


def outlier_notice(side: str, bits: Array, row: Array, column: Array, names: Sequence[Any] | None) -> list[Notice]:
    """Put the outlier bits of one data set in words. The arrays have the shape of its batch."""
    host, result = to_numpy(bits), []
    for bit in (Caution.TARGET_WILD_ROW, Caution.TARGET_WILD_VALUE):
        if len(members := np.argwhere(np.atleast_1d(host) & int(bit))):
            at_row, at_column = (int(np.atleast_1d(to_numpy(x))[tuple(members[0])]) for x in (row, column))
            text = _EITHER_SIDE[Caution][bit].format(
                side=side, row=at_row, column=_position_text("column", at_column, names)
            )
            result.append(Notice(str(bit.name).lower(), text + _which_members(members, host), grave=True))
    return result


def _which_members(members: np.ndarray, bits: np.ndarray) -> str:
    if not bits.ndim:
        return ""
    first = ", ".join(str(tuple(m) if len(m) > 1 else m[0]) for m in members[:3].tolist())
    return f" ({len(members)} of {bits.size} members: {first}{', ...' if len(members) > 3 else ''})"


def _position_text(what: str, number: int, names: Sequence[Any] | None) -> str:
    if what == "column" and names is not None:
        return repr(names[number])
    return str(number) if number >= 0 else "unknown"  # a stream has not kept that row


def warn_of(result: Iterable[Notice]) -> None:
    """Raise a warning for each serious problem."""
    for notice in result:
        if notice.grave:
            warn(notice.message, FitWarning)


def warn_of_status(status: Any) -> None:
    """Raise a warning for each status bit that is set."""
    bits = to_numpy(status)
    warn_of(notices(Diagnostics(bits, 0 * bits)))
