"""Matrix Market files, by SciPy's reader and with the checks that it lacks."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse

from gpuproj.helpers.arrays import NativeArray
from gpuproj.io.files import FilePath, line_number, read_text, require_memory

_HEADER = re.compile(r"\s*%%?MatrixMarket(.*)\n(?:[ \t]*(?:%.*)?\n)*+(.*)\n", re.IGNORECASE)
_REAL = r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?|(?i:inf(?:inity)?|nan))"
_VALUE = {"real": [_REAL], "double": [_REAL], "integer": [r"[-+]?\d++"], "unsigned-integer": [r"\d++"], "pattern": []}
# A solve keeps about this many float64 vectors for each row and for each column.
_VECTORS = 16


def require_room(rows: int, columns: int, entries: int) -> None:
    with_entries = f" with {entries:,} entries" if entries else ""
    require_memory(8 * (_VECTORS * (rows + columns) + entries), f"a {rows:,} × {columns:,} matrix{with_entries}")


def read_matrix_market(path: FilePath) -> NativeArray:
    text = read_text(path) + "\n"
    header = _HEADER.match(text)
    banner = header[1].lower().split() if header else []
    if header is None or len(banner) != 4 or banner[0] != "matrix" or banner[1] not in ("coordinate", "array"):
        raise ValueError(
            "it must start with a line such as '%%MatrixMarket matrix coordinate real general', and a size"
        )
    _, layout, field, symmetry = banner
    if field not in _VALUE:
        raise ValueError(f"it has {field} entries, and only real ones can be solved for")
    sizes = header[2].split()
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"line {line_number(text, header.start(2))}: {header[2][:60]!r} is not the size of the matrix")
    rows, columns, *entries = map(int, sizes)
    require_room(rows, columns, 2 * entries[0] if entries else rows * columns)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry}, which a {rows} × {columns} matrix cannot be")

    # SciPy reads the longest number it can and skips the rest of the line, so 2,5 would pass as 2.
    entry = r"[ \t]++".join([r"\d++"] * (2 * len(entries)) + _VALUE[field])
    bad = re.compile(rf"^(?![ \t]*+(?:{entry}[ \t]*+|%.*)?$).+", re.MULTILINE | re.ASCII).search(text, header.end())
    if bad:
        raise ValueError(
            f"line {line_number(text, bad.start())}: {bad[0][:60]!r} is no entry of a {layout} {field} matrix"
        )
    body = text[header.end() :]
    if "%" in body:
        body = re.sub("%.*", "", body)
    # What Fortran writes, and SciPy does not read.
    body = body.replace("D", "E").replace("d", "e").replace("+", "")
    if not entries and symmetry != "general":
        expected = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
        if (count := len(body.split())) != expected:
            raise ValueError(f"it has {count} values, but a {symmetry} {rows} × {rows} array needs {expected}")
    if rows * columns == 0:
        return scipy.sparse.coo_array((rows, columns))
    # The same number of lines, so that SciPy's messages point at the right one.
    comments = "%\n" * (line_number(text, header.start(2)) - 2)
    clean = f"%%MatrixMarket {' '.join(banner)}\n{comments}{' '.join(sizes)}\n{body}"
    if entries and symmetry != "general":
        _require_one_triangle(clean.replace(symmetry, "general", 1), symmetry)
    return scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)


def _require_one_triangle(as_general: str, symmetry: str) -> None:
    """SciPy mirrors every entry, so one that is listed on both sides of the diagonal would be doubled."""
    listed = scipy.io.mmread(io.BytesIO(as_general.encode()), spmatrix=False)
    listed.data = np.ones(listed.nnz)
    rows, columns = scipy.sparse.triu(listed, 1).multiply(scipy.sparse.tril(listed, -1).T).nonzero()
    if rows.size:
        i, j = rows[0] + 1, columns[0] + 1
        raise ValueError(
            f"it is {symmetry}, but lists both ({i}, {j}) and ({j}, {i}). List one triangle, or call it general"
        )
