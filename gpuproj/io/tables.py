"""Numbers in delimited text, as people and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import NativeArray
from gpuproj.io.files import FilePath, kind_of, read_text, reading

_NUMBER = re.compile(r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.ASCII)
_SPELLINGS = (("−", "-"), ("∞", "inf"), ("1.#inf", "inf"), (".inf", "inf"))
# These stand for a value that is missing, so they never make a line a header.
_MISSING = re.compile(r"[-+]?nan|n/?a|null|none|#[a-z/0]+[!?]?|-+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TWO_INTEGERS = re.compile(r"(?:0|-?[1-9]\d*),(?:0|[1-9]\d*)")
_MOST_TITLE_LINES = 10
# The header of the vectors that gpuproj writes with names.
NAMED_HEADER = ["name", "value"]


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read_table(path: FilePath, vector: bool) -> NativeArray:
    """A 2-D array. Titles, a header, comments, blank lines and a first column of labels are left out."""
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t\xa0;,")]
    lines = [(number, line) for number, line in lines if not _is_comment(line)]
    # A spreadsheet with one column writes "" for an empty row. Under a title and above a header, that is no value.
    words = [position for position, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]) if _is_word(line.strip('" '))]
    lines = [entry for position, entry in enumerate(lines) if entry[1] != '""' or position > max(words, default=-1)]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" ")) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise ValueError("it holds no numbers")
    delimiter = declared[1] if declared else _delimiter(lines, vector)
    table = _without_empty_edges([_Line(number, _split(line, delimiter)) for number, line in lines])
    header, rows = _split_header(table)
    if not rows:
        raise ValueError(f"it holds no numbers: line {lines[-1][0]} reads {lines[-1][1][:60]!r}")
    # R's write.table has no cell above its row names, and quotes those even where they are numbers.
    if header and len(header) == len(rows[0].cells) - 1 and _are_row_names(rows, dict(lines)):
        header = ["", *header]
    # An empty column under a name of its own is missing data, and no margin.
    if len(header) != len(rows[0].cells) or sum(map(bool, header)) < 2:
        rows = _without_empty_edges(rows)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(f"line {row.number} has {len(row.cells)} cells, but line {rows[0].number} has {width}")
    # A header whose first cell is empty is how pandas and R mark a column of row labels.
    labelled = header == NAMED_HEADER or (len(header) == width and header[0] == "")
    first = int(width > 1 and (labelled or all(_is_word(row.cells[0]) for row in rows)))
    _check_decimal_marks(rows, first, certain=delimiter == ";")
    if vector and len(rows) > 1 and width - first > 1:
        raise ValueError(
            f"line {rows[0].number} starts a table of {len(rows)} × {width - first} numbers, "
            "but a vector is one row or one column"
        )
    return np.array([[_value(row, column) for column in range(first, width)] for row in rows])


def starts_with_numbering(path: FilePath, columns: int) -> bool:
    """Whether the first line is 0, 1, 2 and so on: pandas' header for unnamed columns, or a row like any other."""
    first = read_text(path).lstrip().partition("\n")[0]
    return [cell.strip('"') for cell in re.split(r"[,;|\s]+", first.strip())] == list(map(str, range(columns)))


def read_labels(path: FilePath, size: int) -> NativeArray:
    """A label for each of `size` rows: a .npy array, or text with one a line and perhaps a header."""
    with reading(path):
        if kind_of(path) == ".npy":
            labels = np.load(path, mmap_mode="r", allow_pickle=False).reshape(-1)
        else:
            labels = np.array([line.strip().strip('"') for line in read_text(path).split("\n") if line.strip()])
            labels = labels[1:] if labels.size == size + 1 else labels
        if labels.size != size:
            raise ValueError(f"it has {labels.size} labels, but A has {size} rows and each needs one")
        return labels


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _MISSING.match(line.strip().lower())


def _normalised(cell: str) -> str:
    cell = cell.lower()
    for spelling, plain in _SPELLINGS:
        cell = cell.replace(spelling, plain)
    return cell


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_normalised(cell)))


def _is_word(cell: str) -> bool:
    """Text that is not meant as a value: neither a number, a damaged number, nor a mark for a missing one."""
    cell = _normalised(cell)
    starts_like_number = re.match(r"[-+]?[\d.,]", cell) and not re.search(r"[^\W\d_]{3}", cell)
    return bool(cell) and not (starts_like_number or _NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _delimiter(lines: list[tuple[int, str]], vector: bool) -> str | None:
    """The mark between cells. `None` is white space, and a newline means that each line is one cell."""
    # The last line is data, whatever stands above. Quoted text may hold any mark.
    last = re.sub(r'"[^"]*"', "q", lines[-1][1]).strip(" ")
    for mark in ";\t|":
        if mark in last.strip("\t"):
            return mark
    if lines[0][1].replace('"', "").strip() == ",0" and len(lines) > 1:
        # The header of a pandas Series with no name, and no way to write a number.
        return ","
    numeric = [(number, line.strip()) for number, line in lines if not re.search(r"[^\d\s,.+\-−eE]", line)]
    with_comma = [(number, line) for number, line in numeric if "," in line]
    if not vector and with_comma and len(last.split()) == 1:
        return ","
    data = [line for _, line in lines[len(lines) - sum(_is_number(line.strip()) for _, line in lines) :]]
    if vector and with_comma and len(data) > 1 and all(_is_number(line.strip()) for line in data):
        header = lines[-len(data) - 1][1] if len(data) < len(lines) else None
        if len(data) < len(numeric) or (header is not None and "," in header):
            return ","
        if header is None and all(_TWO_INTEGERS.fullmatch(line.strip()) for line in data):
            number, line = with_comma[0]
            raise ValueError(
                f"line {number}: {line!r} could be one number with a decimal comma, or two columns. "
                "Use decimal points, or put a header of one word above the column"
            )
        return "\n"
    spaced_decimals = len(last.split()) > 1 and all(
        _is_number(cell) and cell[0] != "," != cell[-1] for cell in last.split()
    )
    return "," if "," in last and not spaced_decimals else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = [line] if delimiter == "\n" else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _without_empty_edges(table: list[_Line]) -> list[_Line]:
    """Drop the columns on either side that are empty in every line, as a spreadsheet's margins are."""
    filled = [column for row in table for column, cell in enumerate(row.cells) if cell]
    # In a single line, an empty first cell is a missing value and no margin.
    left, right = min(filled, default=0) if len(table) > 1 else 0, max(filled, default=0) + 1
    return [_Line(row.number, row.cells[left:right]) for row in table]


def _split_header(table: list[_Line]) -> tuple[list[str], list[_Line]]:
    """The last line above the data, and the data."""
    width = len(table[-1].cells)
    for position, (_, cells) in enumerate(table):
        words = any(map(_is_word, cells)) and (len(cells) != width or not any(map(_is_number, cells)))
        pandas = len(table) > 1 and cells == ["", *map(str, range(width - 1))] and width > 1
        if not (words or pandas):
            return table[position - 1].cells if position else [], table[position:]
    return [], []


def _are_row_names(rows: list[_Line], lines: dict[int, str]) -> bool:
    """Under a header that is one cell short: whether the first cells alone are quoted, or count up from 1."""
    texts = [lines[row.number].strip() for row in rows]
    if all(text.startswith('"') and text.count('"') == 2 for text in texts):
        return True
    # With one number beside each, the header could as well be a title.
    is_counted = [row.cells[0] for row in rows] == [str(count + 1) for count in range(len(rows))]
    return is_counted and len(rows) > 1 and len(rows[0].cells) > 2


def _check_decimal_marks(rows: list[_Line], first: int, certain: bool) -> None:
    """Refuse a comma or a point that may group thousands. Beside semicolons, a comma is `certain` to be decimal."""
    commas = [(row.number, cell) for row in rows for cell in row.cells[first:] if "," in cell and _is_number(cell)]
    if not commas:
        return
    number, cell = commas[0]
    for row in rows:
        for other in row.cells[first:]:
            if "." in _normalised(other) and _is_number(other):
                raise ValueError(
                    f"line {row.number} has {other!r} with a point, and line {number} has {cell!r} with a comma. "
                    "Use one decimal mark, and no thousands separator"
                )
    if not certain and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise ValueError(
            f"line {number}: the comma in {cell!r} could be a decimal comma or a thousands separator. "
            "Use decimal points, and no thousands separator"
        )


def _value(row: _Line, column: int) -> float:
    cell = _normalised(row.cells[column])
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").replace("d", "e"))
    place = f"line {row.number}" + (f", column {column + 1}" if len(row.cells) > 1 else "")
    if not cell:
        raise ValueError(f"{place}: the cell is empty. Write a number, or inf or -inf for no limit")
    raise ValueError(
        f"{place}: {row.cells[column][:60]!r} is not a number. "
        "Write plain numbers, with no units or thousands separators"
    )
