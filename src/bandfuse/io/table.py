"""Tables of numbers as people and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
from dataclasses import dataclass
from os import PathLike

import numpy as np

from bandfuse.io.limits import MAX_TABLE_BYTES
from bandfuse.io.text import read_text
from bandfuse.model.arrays import Array
from bandfuse.model.errors import BandfuseError

_SEPARATORS = ("\t", ";", "|", " ", ",")  # a tie goes to the first: a comma may be a decimal mark
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*|,[0-9]+)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_COMMENT = re.compile(r'"?(#|%|//|;+ ?[^\W\d_]|;; )')
_SNIFFED = 400  # lines


@dataclass(frozen=True, eq=False)
class Table:
    """A run of rows of numbers.

    Attributes
    ----------
    values : array (row, column)
        NaN where a cell is empty.
    lines : tuple of int
        Each row's line in the file, counted from 1.
    row_names, column_names : tuple of str
        Empty where the table has none.
    above : tuple of str
        The lines of text between the previous table and this one.
    """

    values: Array
    lines: tuple[int, ...]
    row_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    above: tuple[str, ...] = ()

    def transposed(self) -> Table:
        lines = self.lines[:1] * self.values.shape[1]
        return Table(self.values.T, lines, self.column_names, self.row_names, self.above)

    def without_first_column(self) -> Table:
        return Table(
            self.values[:, 1:], self.lines, self.row_names, self.column_names[1:], self.above
        )

    def filled(self, name: str) -> Array:
        """The values, or a refusal if a cell is empty."""
        for line, row in zip(self.lines, self.values, strict=True):
            if np.isnan(row).any():
                raise BandfuseError(f"{name}: line {line} has an empty cell; write 0 for none")
        return self.values


def read_tables(path: str | PathLike[str]) -> list[Table]:
    """The tables of a text file, of which there is at least one. A line of text ends a table."""
    text = read_text(path, MAX_TABLE_BYTES).replace("−", "-").replace("\xa0", " ")
    if "\0" in text:
        raise BandfuseError(f"{path}: it is not a text file; save the table as CSV")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\ufeff')}
    separator = _separator([line for line in lines.values() if not _COMMENT.match(line.strip())])
    rows = {n: _cells(line, separator) for n, line in lines.items()}
    data = _data_rows({n: rows[n] for n, line in lines.items() if not _COMMENT.match(line.strip())})
    if not data:
        raise BandfuseError(f"{path}: it holds no table of numbers")

    tables, above, run = [], list[int](), list[int]()
    for number in [*lines, None]:
        if run and number not in data:
            cells = {n: rows[n] for n in run}
            texts = tuple(lines[n].strip() for n in above)
            tables.append(_table(str(path), cells, rows[above[-1]] if above else [], texts))
            above, run = [], []
        if number in data:
            run.append(number)
        elif number is not None:
            if not _COMMENT.match(lines[number].strip()):
                _refuse_slip(f"{path}: line {number}", rows[number])
            above.append(number)
    return tables


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_data(cells: list[str]) -> bool:
    """Whether all cells are numbers or empty, apart from a name in the first."""
    return all(not cell or _is_number(cell) for cell in cells[1:]) and any(map(_is_number, cells))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\"'\ufeff") for cell in cells]


def _separator(lines: list[str]) -> str:
    """The separator that finds the most numbers."""
    lines = [line.strip(" ") for line in lines[:: len(lines) // _SNIFFED + 1]]

    def score(separator: str) -> int:
        rows = [_cells(line, separator) for line in lines]
        return sum(sum(map(_is_number, cells)) for cells in rows if _is_data(cells))

    best = max(_SEPARATORS, key=score)
    return ";" if best == "," and _is_one_column(lines) else best


def _is_one_column(lines: list[str]) -> bool:
    """Whether the commas are the decimal marks of a single column, as in 0,25."""
    numeric = [line for line in lines if _is_data(_cells(line, ","))]
    if not all(re.fullmatch(r"-?\d(,\d+([eE][-+]?\d+)?)?", line) for line in numeric):
        return False
    return all(line[0] == "0" for line in numeric) or any(len(line) != 3 for line in numeric)


def _data_rows(rows: dict[int, list[str]]) -> set[int]:
    """A row that starts with a name is data only where most do. Otherwise it is a heading."""
    data = {number for number, cells in rows.items() if _is_data(cells)}
    named = {number for number in data if rows[number][0] and not _is_number(rows[number][0])}
    return data if 2 * len(named) > len(data) else data - named


def _refuse_slip(where: str, cells: list[str]) -> None:
    """A row of numbers with one bad cell must not pass for a heading."""
    bad = [cell for cell in cells[1:] if cell and not _is_number(cell)]
    if (
        bad
        and sum(map(_is_number, cells)) >= max(len(cells) / 2, 1)
        and (_is_number(cells[0]) or len(cells) > 3)
    ):
        raise BandfuseError(f"{where} has {bad[0][:40]!r} where a number belongs; correct it")


def _table(
    name: str, rows: dict[int, list[str]], heading: list[str], above: tuple[str, ...]
) -> Table:
    named = any(cells[0] and not _is_number(cells[0]) for cells in rows.values())
    used = sorted(
        {i for cells in rows.values() for i, cell in enumerate(cells) if cell and i >= named}
    )
    values = []
    for number, cells in rows.items():
        if len(cells) <= used[-1]:
            raise BandfuseError(
                f"{name}: line {number} has {len(cells)} cells where others have {used[-1] + 1}; "
                "complete it"
            )
        values.append([float(cells[i].replace(",", ".") or math.nan) for i in used])
        if math.inf in map(abs, values[-1]):
            raise BandfuseError(f"{name}: line {number} has a number that is out of range")
    if len(heading) == len(used):
        column_names = tuple(heading)
    else:
        column_names = tuple(heading[i] for i in used) if len(heading) > used[-1] else ()
    row_names = tuple(cells[0] for cells in rows.values()) if named else ()
    return Table(np.array(values), tuple(rows), row_names, column_names, above)
