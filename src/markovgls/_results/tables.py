"""Numbers and tables, as text and as HTML."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._convert.arrays import as_floats
from .._convert.spans import DAY, in_months, magnitude
from .._convert.units import unit_of

Table = list[list[str]]  # the first row is the heading
WIDTH = 78  # characters in a line of text
_PLAIN_NUMBER = re.compile(r"[-<]?(?:\d+|inf|nan)([.e][-+e\d]*)?")


def format_number(value: Any, digits: int = 7) -> str:
    if isinstance(value, np.timedelta64):
        if in_months(value):
            return str(value)
        return "nan" if np.isnat(value) else f"{magnitude(value) / DAY:.{min(digits, 6)}g} days"
    if (unit := unit_of(value)) is not None:
        return f"{format_number(as_floats(value, ''), digits)} {unit}"
    return ", ".join(f"{v:.{digits}g}" for v in np.atleast_1d(value))


def _aligned(column: list[str]) -> list[str]:
    """Return the cells with numbers padded on the right, so that decimal points stand in line."""
    matches = map(_PLAIN_NUMBER.fullmatch, column)
    tails = [len(match[1] or "") if match else None for match in matches]
    most = max((tail for tail in tails if tail is not None), default=0)
    return [
        cell + " " * (0 if tail is None else most - tail)
        for cell, tail in zip(column, tails, strict=True)
    ]


def text_table(table: Table) -> list[str]:
    names, *columns = map(list, zip(*table[1:], strict=True))
    table = [table[0], *map(list, zip(names, *map(_aligned, columns), strict=True))]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]
    return [lines[0], "-" * len(lines[0]), *(line.rstrip() for line in lines[1:])]


def html_table(table: Table, heading: bool = True) -> str:
    import html

    def row(cells: list[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{c}</{tag}>" for c in rest) + "</tr>"

    rows = (row(cells, "th" if heading and i == 0 else "td") for i, cells in enumerate(table))
    return f"<table>{''.join(rows)}</table>"
