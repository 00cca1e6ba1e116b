"""From cells of text to typed columns, on the evidence of every row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import polars as pl

from sae_polars.core.arguments import require
from sae_polars.core.batches import batches
from sae_polars.core.errors import DataError, listing, warn
from sae_polars.core.replicates import run_tasks
from sae_polars.io.table import UNNAMED, Table

STORED = "\x01"
"""Precedes a fraction that a spreadsheet stores as a number: its point is a decimal point in any country."""

_BLANKS = " \t\r\n\xa0\u2007\u202f\u3000\ufeff\x00\x1a"
_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N")
# Among words these could be answers, so they mean "missing" only among numbers, dates and Booleans.
_MISSING_NUMBER = (
    *(".", "..", "...", "…", ":", "na", "n.a.", "N.A.", "nd", "ND", "n.d.", "None", "Null", "NAN"),
    *("#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NULL!", "#NAME?", "#NV"),
)
_MOST_LABELS = 100_000
_TRUE, _FALSE = ("true", "vrai", "wahr"), ("false", "faux", "falsch")

_SIGN, _LEAD, _GAP = "[-+−]?", "[1-9][0-9]{0,2}", "[ \xa0\u2009\u202f'’]"


def _fraction(mark: str, group: str) -> str:
    grouped = f"{_LEAD}(({group}|{_GAP})[0-9]{{3}})+{mark}[0-9]+"
    return f"{_SIGN}(([0-9]+{mark}[0-9]*|{mark}[0-9]+)([eE][-+]?[0-9]+)?|{grouped})"


# A value is of the first kind that it matches.
_KINDS = {
    "whole": "[-+]?(0|[1-9][0-9]{0,17})",
    "padded": r'0[0-9]+(\.[0-9]+)*|[0-9]{19,}|="[^"]*"',
    "point or thousands": f"{_SIGN}{_LEAD}\\.[0-9]{{3}}",
    "point": _fraction("\\.", ","),
    "comma or thousands": f"{_SIGN}{_LEAD},[0-9]{{3}}",
    "comma": _fraction(",", "\\."),
    "thousands commas": f"{_SIGN}{_LEAD}(,[0-9]{{3}}){{2,5}}",
    "thousands points": f"{_SIGN}{_LEAD}(\\.[0-9]{{3}}){{2,5}}",
    "spaced": f"{_SIGN}{_LEAD}({_GAP}[0-9]{{3}}){{1,5}}|−[0-9]{{1,18}}",
    "real": f"{_SIGN}([0-9]+(e[-+]?|E[-+])[0-9]+|(?i:inf|infinity))",
    "stored": STORED + ".*",
    "boolean": f"(?i:{'|'.join(_TRUE + _FALSE)})",
    "date": "[0-9]{4}-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])( 00:00:00)?",
    "time": r"[0-9]{4}-(0[1-9]|1[0-2])-[0-3][0-9][ T]([01][0-9]|2[0-3])(:[0-5][0-9]){2}(\.[0-9]+)?",
    "initials": "[A-Z]{2}",
    "code": "[0-9]+[A-Z][0-9A-Z]*|[A-Z]+[-_]?[0-9][0-9A-Z]*",
    "words": "(?s:.*)",
}
# What shows each decimal mark, and the kinds that are then fractions.
_PROOF = {".": ("point", "thousands commas"), ",": ("comma", "thousands points")}
_FRACTIONS = {".": ("point", "point or thousands"), ",": ("comma", "comma or thousands")}
_EITHER = ("point or thousands", "comma or thousands")
_NUMBERS = ("whole", "spaced", "real", "stored", *_EITHER, *_PROOF["."], *_PROOF[","])


class Example(NamedTuple):
    table: Table
    row: int
    value: str

    def __str__(self) -> str:
        return f"{self.value.removeprefix(STORED)!r} ({self.table.place(self.row)})"


@dataclass
class Evidence:
    """How many values of each kind a column has, the first of each, and its distinct `labels` if few."""

    counts: dict[str, int] = field(default_factory=dict)
    examples: dict[str, Example] = field(default_factory=dict)
    rows: int = 0
    labels: pl.Series | None = field(default_factory=lambda: pl.Series(dtype=pl.String))

    def count(self, *kinds: str) -> int:
        return sum(self.counts.get(kind, 0) for kind in kinds)

    def example(self, *kinds: str) -> Example | None:
        """The first value of any of the kinds."""
        return next(
            (
                found
                for kind, found in sorted(self.examples.items(), key=lambda item: item[1].row)
                if kind in kinds
            ),
            None,
        )

    def add(self, table: Table, offset: int, values: pl.Series, missing: Sequence[str] | None) -> None:
        self._classify(table, offset, values, missing)
        self.rows += len(values)
        if self.labels is not None and self.count("words", "initials", "code"):
            labels = pl.concat([self.labels, values.unique()]).unique()
            self.labels = labels if len(labels) <= _MOST_LABELS else None

    def _classify(self, table: Table, offset: int, values: pl.Series, missing: Sequence[str] | None) -> None:
        if self.count("words", "padded", "code") > max(1000, self.count(*_NUMBERS)) and not self.count(
            "initials"
        ):
            return
        markers = (
            {"NA": ("NA",), "missing": _MISSING + _MISSING_NUMBER}
            if missing is None
            else {"missing": missing}
        )
        rest = values.filter(values != "")
        for kind, pattern in [*((kind, None) for kind in markers), *_KINDS.items()]:
            if rest.is_empty():
                return
            found = (
                rest.is_in(list(markers[kind])) if pattern is None else rest.str.contains(f"^({pattern})$")
            )
            if count := int(found.sum()):
                self.counts[kind] = self.count(kind) + count
                if kind not in self.examples:
                    value = rest[found.arg_max() or 0]
                    self.examples[kind] = Example(table, offset + ((values == value).arg_max() or 0), value)
                if (
                    kind == "date"
                    and rest.filter(found).str.head(10).str.to_date("%F", strict=False).has_nulls()
                ):
                    self.counts["impossible date"] = 1
                rest = rest.filter(~found)


def typed(
    tables: Sequence[Table], decimal: str | None, missing: Sequence[str] | None, text: Collection[str]
) -> list[pl.LazyFrame]:
    """The tables without their empty rows, each column in the type that its cells fit in all of them."""
    names = _shared_names(tables)
    require(names, text, "text", repr(tables[0].name))
    evidence = {name: Evidence() for name in names}
    parts = []
    for table in tables:
        rows = table.rows.select(_cell(name).str.strip_chars(_BLANKS).fill_null("") for name in names)
        blank, offset, any_blank = pl.all_horizontal(pl.all() == ""), 0, False
        for batch in batches(rows, max(4_000_000 // len(names), 10_000)):
            tasks = [
                partial(evidence[name].add, table, offset, batch.get_column(name), missing) for name in names
            ]
            list(run_tasks(tasks, label="reading") if batch.height > 5000 else (task() for task in tasks))
            any_blank = any_blank or batch.select(blank.any()).item()
            offset += batch.height
        parts.append(rows.filter(~blank) if any_blank else rows)

    kept = [name for name in names if evidence[name].counts or not name.startswith(UNNAMED)]
    numeric = {
        name: evidence[name]
        for name in kept
        if name not in text and _is_numeric(name, evidence[name], decimal)
    }
    mark = decimal or _decimal_mark(numeric, {table.separator for table in tables})
    columns = []
    for name in kept:
        found = evidence[name]
        if name in text:
            column = _text(_without(name, ()))
        elif name in numeric:
            column = _number(_without(name, _markers(found, missing)), found, mark)
        else:
            column = _other(name, found, missing)
        columns.append(column.alias(name))
    return [part.select(columns) for part in parts]


def _shared_names(tables: Sequence[Table]) -> list[str]:
    names = tables[0].rows.collect_schema().names()
    for table in tables[1:]:
        if differing := set(names) ^ set(table.rows.collect_schema()):
            raise DataError(
                f"{tables[0].name!r} and {table.name!r} have different columns: only one has "
                f"{listing(sorted(differing))}. Scan them apart, and join or concatenate the results."
            )
    return names


def _cell(name: str) -> pl.Expr:
    # pl.col would read "*" and "^…$" as patterns.
    return pl.col(f"^{pl.escape_regex(name)}$" if name[0] in "*^" else name)


def _markers(found: Evidence, missing: Sequence[str] | None) -> Sequence[str]:
    if not found.count("NA", "missing"):
        return ()
    return _MISSING + _MISSING_NUMBER if missing is None else missing


def _without(name: str, markers: Sequence[str]) -> pl.Expr:
    """The cells, with null for the empty ones and the `markers`."""
    return pl.when(~_cell(name).is_in(["", *markers]) if markers else _cell(name) != "").then(_cell(name))


def _is_numeric(name: str, found: Evidence, decimal: str | None) -> bool:
    """Whether all values are numbers. A few strays among numbers are an error, unless they are codes."""
    foreign = _PROOF["." if decimal == "," else ","] if decimal else ()
    numbers = [kind for kind in _NUMBERS if kind not in foreign]
    strays = [kind for kind in _KINDS if kind not in numbers]
    if not found.count(*strays):
        return bool(found.count(*numbers) or found.count("NA", "missing"))
    codes = found.count("padded") or found.count("whole", "code") == found.count(*_KINDS)
    fractions = found.count(*numbers) - found.count("whole")
    if codes or max(found.count(*numbers), 20 * fractions) < found.count(*strays):
        return False
    stray = found.example(*strays)
    assert stray is not None
    raise DataError(
        f"Column {name!r} holds numbers, but also {stray}. Pass missing=[{stray.value!r}] if that marks a "
        f"missing value, or text=[{name!r}] to keep the column as text. If the line is no row of data, see "
        "header= and skip=."
    )


def _decimal_mark(columns: dict[str, Evidence], separators: set[str | None]) -> str:
    """The mark that some number proves, as 0,5 does. Without proof, 1.234 may be either of two numbers."""

    def first(*kinds: str) -> tuple[str, Example] | None:
        examples = ((name, found.example(*kinds)) for name, found in columns.items())
        return next(((name, example) for name, example in examples if example), None)

    point, comma = first(*_PROOF["."]), first(*_PROOF[","])
    if point and comma:
        raise DataError(
            f"Numbers are written in two ways: {point[0]!r} has {point[1]}, and {comma[0]!r} has {comma[1]}. "
            "Choose with decimal='.' or decimal=','; a column of the other kind then stays text."
        )
    # In a file separated by commas, a point is a decimal point until something says otherwise.
    doubt = first("comma or thousands") if separators == {","} else first(*_EITHER)
    if doubt and not point and not comma:
        raise DataError(
            f"In column {doubt[0]!r}, {doubt[1]} may have three decimals or a thousands separator, and no "
            "other number tells which. Give the decimal mark: decimal='.' or decimal=','."
        )
    return "," if comma else "."


def _number(cells: pl.Expr, found: Evidence, mark: str) -> pl.Expr:
    whole = found.count(*_NUMBERS) and not found.count("real", "stored", *_FRACTIONS[mark])
    clean = cells
    if found.count(*_NUMBERS) > found.count("whole"):
        changes = (
            dict.fromkeys(_GAP[1:-1], "") | {"−": "-", ",": ""} | ({".": "", ",": "."} if mark == "," else {})
        )
        clean = cells.str.replace_many(changes)
    if found.count("stored"):
        clean = pl.when(cells.str.starts_with(STORED)).then(cells.str.slice(1)).otherwise(clean)
    return clean.cast(pl.Int64 if whole else pl.Float64)


def _other(name: str, found: Evidence, missing: Sequence[str] | None) -> pl.Expr:
    """A column that is not numeric."""
    cells, values = _without(name, _markers(found, missing)), found.count(*_KINDS)
    if values and found.count("boolean") == values:
        return cells.str.to_lowercase().is_in(_TRUE)
    if values and found.count("date", "time") == values and not found.count("impossible date"):
        day = cells.str.head(10).str.to_date("%F")
        clock = (
            cells.str.slice(11).replace("", "00:00:00").str.to_time("%T%.f") if found.count("time") else None
        )
        return day if clock is None else day.dt.combine(clock)
    if found.count("NA") and values and found.count("initials") == values:
        raise DataError(
            f"In column {name!r}, {found.example('NA')} may be a missing value or a code like "
            f"{found.examples['initials'].value!r}. Pass missing=['NA'] for the first, or "
            f"text=[{name!r}] for the second."
        )
    _warn_of_twins(name, found)
    return _text(_without(name, _MISSING if missing is None else missing))


def _text(cells: pl.Expr) -> pl.Expr:
    # Exports protect leading zeros from spreadsheets by writing ="01004".
    guarded = cells.str.starts_with('="') & cells.str.ends_with('"')
    cells = pl.when(guarded).then(cells.str.slice(1).str.strip_chars('"')).otherwise(cells)
    return cells.str.strip_prefix(STORED).str.normalize("NFC").str.replace_all("\xa0", " ", literal=True)


def _warn_of_twins(name: str, found: Evidence) -> None:
    """Labels that differ only in case or punctuation would silently split a domain or a stratum."""
    if found.labels is None or 2 * len(found.labels) > found.rows:
        return
    labels = found.labels.to_frame("label").select(_text(pl.col("label"))).unique().sort("label")
    folded = pl.col("label").str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
    folded = folded.str.replace_all("[’‘]", "'").str.replace_all("[–—]", "-")
    twins = labels.with_columns(folded=folded).filter(
        pl.col("folded").is_duplicated(), pl.col("folded") != ""
    )
    if twins.height:
        warn(
            f"Column {name!r} has values that differ only in case or punctuation, and so count as different: "
            f"{listing(twins.sort('folded', 'label')['label'])}. Spell them alike, or pass text=[{name!r}] "
            "if they do differ."
        )
