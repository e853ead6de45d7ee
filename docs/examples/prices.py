"""Read a table of prices as people and spreadsheets save it. What could be read in two ways is refused."""

import codecs
import csv
import io
import re
import warnings
from pathlib import Path

import pandas as pd

NO_PRICE = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "."}
NUMBERS = {
    ".": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][+-]?\d+)?"),
}
DATE = re.compile(r"(\d{1,4})[-/. ]+(\d{1,2})[-/. ]+(\d{1,4})([T ].*)?")


class UnreadableError(ValueError):
    """The message names the cause and the remedy."""


def read_prices(path, dayfirst=None):
    """Return a frame with a row for each date, oldest first, and a column for each stock; NaN marks a missing value."""
    lines = _cells(_text(Path(path).read_bytes()))
    # The header is the first row that is about as full as the fullest. Titles and notes have a cell or two.
    fullest = max((sum(map(bool, cells)) for cells in lines.values()), default=0)
    if fullest < 3:
        raise UnreadableError("The file has no table with a column of dates and several columns of prices.")
    start = next(number for number, cells in lines.items() if sum(map(bool, cells)) >= max(3, fullest / 2))
    header = lines[start]
    rows = {n: cells for n, cells in lines.items() if n > start and cells != header and sum(map(bool, cells)) > 1}
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in rows.items():
        if any(cells[named:]) or len(cells) < named:
            raise UnreadableError(f"Line {number} has {len(cells)} cells, but the header has {named}. Mend it.")
    table = pd.DataFrame([cells[: len(header)] for cells in rows.values()], index=list(rows)).fillna("")
    table.columns = header[: table.shape[1]]
    table = table.loc[:, table.ne("").any().to_numpy() | (table.columns != "")]
    if len(table) < 2 or DATE.fullmatch(table.columns[0]):
        raise UnreadableError(f"Line {start} should name the stocks, and rows of prices should follow. Add a header.")
    dated = [i for i in range(table.shape[1]) if table.iloc[:, i].str.fullmatch(DATE).all()]
    if dated and dated[0]:
        first = table.iloc[:, 0]
        counts_rows = first.str.isdigit().all() and first.astype(int).diff().iloc[1:].eq(1).all()
        table = table.iloc[:, [dated[0], *(i for i in range(int(counts_rows), table.shape[1]) if i != dated[0])]]
    if table.columns[1:].duplicated().any():
        raise UnreadableError(
            f"The header names {table.columns[1:][table.columns[1:].duplicated()][0]!r} twice. Rename one."
        )
    dates = _dates(table.iloc[:, 0], dayfirst)
    prices = _numbers(table.iloc[:, 1:]).set_axis(dates)
    prices = prices[~prices.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    if prices.index.duplicated().any():
        raise UnreadableError(f"The date {prices.index[prices.index.duplicated()][0].date()} has two rows. Keep one.")
    return prices.sort_index().rename_axis("date")


def _text(raw):
    if raw.startswith((b"PK", b"\xd0\xcf", b"\x1f\x8b")):
        raise UnreadableError("The file is a workbook or an archive. Save its sheet as CSV.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:100]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _cells(text):
    """Return the cells of each line that has any, by its number."""
    middle = sorted(text.splitlines() or [""], key=len)[len(text.splitlines()) // 2]
    unquoted = re.sub(r'"[^"]*"', "", middle)
    separator = next((mark for mark in "\t;|," if mark in unquoted), " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    lines = dict(enumerate(([cell.strip(" \t\xa0\ufeff\x1a") for cell in cells] for cells in reader), start=1))
    return {number: cells for number, cells in lines.items() if any(cells) and not cells[0].startswith("#")}


def _numbers(table):
    """Read every cell with one decimal mark."""
    cells = table.set_axis(range(table.shape[1]), axis="columns").stack()
    cells = cells.str.replace("[\\s\xa0\u202f'\u2019$€£¥]", "", regex=True).str.replace("\u2212", "-")
    cells = cells[~cells.str.lower().isin(NO_PRICE)]
    fits = {mark: cells.str.fullmatch(pattern) for mark, pattern in NUMBERS.items()}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[mark].all():
        line, column = fits[mark].idxmin()
        raise UnreadableError(
            f"Line {line} has {cells[line, column]!r} for {table.columns[column]}, which is no price. Mend it."
        )
    if all(fit.all() for fit in fits.values()) and cells.str.contains("[.,]").any():
        raise UnreadableError(
            "The prices could have decimal points or decimal commas. Save them without thousands marks."
        )
    values = cells.str.replace("," if mark == "." else ".", "", regex=False).str.replace(",", ".").astype(float)
    return (
        values.unstack()
        .reindex(index=table.index, columns=range(table.shape[1]))
        .set_axis(table.columns, axis="columns")
    )


def _dates(cells, dayfirst):
    parts = cells.str.extract(f"^{DATE.pattern}$")
    if cells.str.fullmatch(r"\d{5}([.,]0*)?").all():  # a spreadsheet's day numbers
        return pd.DatetimeIndex(pd.Timestamp("1899-12-30") + pd.to_timedelta(cells.str[:5].astype(int), "D"))
    numeric = parts[0].notna() & parts[0].str.len().le(2)
    with warnings.catch_warnings(action="ignore"):
        without_zone = cells[~numeric].str.replace(r"(?<=\d)[T ]\d\d?:\d\d.*", "", regex=True)
        named = pd.to_datetime(without_zone.where(without_zone.str.len() > 5), format="mixed", errors="coerce")
    first, second, year = (parts[i][numeric].astype(int) for i in range(3))
    year = year.where(year > 99, year + 1900 + 100 * (year < 69))
    readings = {
        order: pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
        for order, (day, month) in {True: (first, second), False: (second, first)}.items()
        if dayfirst in (None, order) and numeric.any()
    }
    if sum(dates.notna().all() for dates in readings.values()) > 1:
        raise UnreadableError(
            f"Dates such as {cells[numeric].iloc[0]} may be day or month first. Pass --dayfirst or --no-dayfirst."
        )
    best = [max(readings.values(), key=lambda dates: dates.notna().sum())] if readings else []
    dates = pd.concat([part for part in (named, *best) if len(part)]).sort_index()
    if dates.isna().any():
        line = dates.isna().idxmax()
        raise UnreadableError(
            f"Line {line} starts with {cells[line]!r}, which is no date like the others. Mend or remove it."
        )
    return pd.DatetimeIndex(dates)
