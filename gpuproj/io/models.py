"""MPS and LP files, by the reader of HiGHS. Nothing that it drops or changes passes in silence."""

import math
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.helpers.extras import require
from gpuproj.io.aliases import Aliases
from gpuproj.io.files import MODEL_FORMATS, FilePath, kind_of, line_number, read_text, reading
from gpuproj.io.mps_objective import settle_objective
from gpuproj.objectives import Linear, Objective, Quadratic

# By default HiGHS drops entries up to 1e-9, refuses those from 1e15, and makes sides infinite from 1e20.
# It allows no threshold below 1e-12.
_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": math.inf,
    "infinite_bound": math.inf,
}
_HARMLESS = re.compile(r"with spaces|switching to fixed format|section: ignored")
# After these, the constraints that HiGHS holds are not the ones that the file's author meant.
_FATAL = re.compile(r"constant on the left-hand side|Variables .* have the same name")
_MPS_SECTION = re.compile(r"^([A-Za-z]+)[ \t]*$", re.MULTILINE)
_MPS_SECTIONS = {"NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA"}
_LP_BOUNDS = re.compile(r"^\s*bounds?\b(?!\s*:)(.*?)^\s*(?:gen|bin|int|semi|sos|end)\w*[-\w]*\s*$", re.I | re.M | re.S)
_NOTES_SHOWN = 10


def read_model(path: FilePath, relax: bool, objective: bool) -> dict[str, Any]:
    """The arguments of `Problem`."""
    highspy = require("highspy", "io", "Reading MPS and LP files")
    with reading(path):
        text, kind = read_text(path), MODEL_FORMATS[kind_of(path)]
        text, sense = settle_objective(text) if kind == ".mps" else (text, 1)
        aliases = Aliases(text, kind)
        notes = list(_check_mps(aliases.text) if kind == ".mps" else _check_lp(aliases.text))
        try:
            model = _parse(highspy, aliases.text, kind, Path(path).name, notes)
        except ValueError as error:
            raise ValueError(aliases.in_words(str(error))) from None
        lp, notes = model.lp_, list(map(aliases.in_words, notes))
        lp.col_names_, lp.row_names_ = aliases.names(lp.col_names_), aliases.names(lp.row_names_)
        low, high, names = np.array(lp.col_lower_), np.array(lp.col_upper_), lp.col_names_
        notes += _relax(highspy, lp, low, high, relax)
        for column in np.flatnonzero(low > high)[:1]:
            hint = ". A negative upper bound needs a lower one too, since that is 0 by default" * bool(low[column] == 0)
            raise ValueError(
                f"variable {names[column]} has bounds that cross: {low[column]:g} > {high[column]:g}{hint}"
            )
        entries = np.array(lp.a_matrix_.value_), np.array(lp.a_matrix_.index_, np.int32), lp.a_matrix_.start_
        A = scipy.sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_))
        minimize = _objective(highspy, model, sense) if objective else None
    if (unused := np.flatnonzero((np.diff(A.indptr) == 0) & (np.array(lp.col_cost_) == 0))).size:
        notes.append(
            f"variable {names[unused[0]]} is in no row ({unused.size} in all). A misspelt name in a bound does that"
        )
    if len(notes) > _NOTES_SHOWN:
        notes[_NOTES_SHOWN:] = [f"and {len(notes) - _NOTES_SHOWN} more remarks"]
    if not objective and (model.hessian_.dim_ or np.any(lp.col_cost_)):
        what = "the objective, with its quadratic terms," if model.hessian_.dim_ else "the objective"
        notes.append(f"{what} is ignored, since it was not asked for")
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return {
        "A": A,
        "lower": np.array(lp.row_lower_),
        "upper": np.array(lp.row_upper_),
        "bounds": (low, high),
        "groups": lp.row_names_ or None,
        "names": names or None,
        "minimize": minimize,
    }


def _objective(highspy: Any, model: Any, sense: int) -> Objective:
    lp, hessian = model.lp_, model.hessian_
    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else sense
    c = sense * np.array(lp.col_cost_)
    if not hessian.dim_:
        return Objective(((1.0, Linear(c)),), sense * lp.offset_, sense)
    P = scipy.sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(hessian.dim_,) * 2)
    P.resize((c.size, c.size))
    if hessian.format_ == highspy.HessianFormat.kTriangular:
        P = P + P.T - scipy.sparse.diags_array(P.diagonal())
    return Objective(((1.0, Quadratic(sense * P, c)),), sense * lp.offset_, sense)


def _parse(highspy: Any, text: str, kind: str, name: str, notes: list[str]) -> Any:
    highs, log = highspy.Highs(), []
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    # HiGHS goes by the extension, in lower case, and knows only some encodings, line ends and compressions.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model" + kind)
        copy.write_bytes(text.encode() + b"\n")
        status = highs.readModel(str(copy))

    def messages(prefix: str) -> list[str]:
        found = (entry.removeprefix(prefix).replace(str(copy), name) for entry in log if entry.startswith(prefix))
        return [re.sub(r"\s*--> .*?:(\d+):\d+.*", r" (line \1)", entry, flags=re.DOTALL).strip() for entry in found]

    remarks = messages("WARNING:")
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS cannot read it: " + "; ".join([*remarks[:1], *messages("ERROR:")[:2]]))
    for remark in filter(_FATAL.search, remarks):
        raise ValueError(f"it would not be read as written. HiGHS reports: {remark}")
    notes += [f"HiGHS reports: {remark}" for remark in remarks if not _HARMLESS.search(remark)]
    return highs.getModel()


def _relax(highspy: Any, lp: Any, low: Any, high: Any, relax: bool) -> list[str]:
    """Widen the bounds to those of the continuous relaxation, or refuse a model that is not continuous."""
    kinds = highspy.HighsVarType
    discrete = [column for column, kind in enumerate(lp.integrality_) if kind != kinds.kContinuous]
    if not discrete:
        return []
    if not relax:
        raise ValueError(
            f"{len(discrete)} variables are integer or semi-continuous, first {lp.col_names_[discrete[0]]}, and "
            "gpuproj solves for continuous ones. Use --relax (in Python, relax=True) to solve the continuous relaxation"
        )
    # A semi-continuous variable may also be zero.
    semi = np.array([kind in (kinds.kSemiContinuous, kinds.kSemiInteger) for kind in lp.integrality_])
    low[semi], high[semi] = np.minimum(low[semi], 0), np.maximum(high[semi], 0)
    return [f"{len(discrete)} discrete variables are relaxed. In MPS, an integer variable with no bound lies in [0, 1]"]


def _check_mps(text: str) -> Iterator[str]:
    end = re.search(r"^[ \t]*ENDATA\b", text, re.MULTILINE | re.IGNORECASE)
    if end is None:
        raise ValueError("it has no ENDATA line, so it is cut off, or it is no MPS file")
    if re.search(r"^[ \t]*[^*\s]", text[end.end() :], re.MULTILINE):
        yield f"the text after ENDATA, on line {line_number(text, end.start())}, is ignored"
    headers = list(_MPS_SECTION.finditer(text, 0, end.end()))
    for header, following in zip(headers, [*headers[1:], end], strict=True):
        section = header[1].upper()
        if section not in _MPS_SECTIONS:
            raise ValueError(
                f"line {line_number(text, header.start())}: the section {section} is not supported. "
                "Only linear rows and bounds are"
            )
        if section not in ("ROWS", "RHS", "RANGES", "BOUNDS"):
            continue
        lines = [
            line.split() for line in text[header.end() : following.start()].split("\n") if not line.startswith("*")
        ]
        if section == "ROWS":
            if (free := sum(cells[:1] == ["N"] for cells in lines)) > 1:
                yield f"{free - 1} more rows of type N are dropped: they limit nothing, and later rows move up"
        elif len(sets := _set_names(section, lines)) > 1:
            yield f"the {section} section has several sets ({', '.join(sorted(sets)[:5])}), which are merged into one"


def _set_names(section: str, lines: list[list[str]]) -> set[str]:
    if section == "BOUNDS":
        return {
            cells[1] for cells in lines if len(cells) == (3 if cells[:1] in (["FR"], ["MI"], ["PL"], ["BV"]) else 4)
        }
    return {cells[0] for cells in lines if len(cells) in (3, 5)}


def _check_lp(text: str) -> Iterator[str]:
    text = re.sub(r"\\.*", "", text)
    if not re.search(r"(?:^|\s)end\s*$", text[-1000:] if text[-1000:].strip() else text, re.IGNORECASE):
        raise ValueError("its last word is not `end`, so it is cut off, or it is no LP file")
    section = _LP_BOUNDS.search(text)
    sides = Counter[tuple[str, str]]()
    for line in section[1].split("\n") if section else []:
        sides.update(_bounded_sides(line))
        # A `free` that comes first only lifts the default, but a later one undoes the bounds before it.
        for name in re.findall(r"([^\s<>=]+)\s+free\b", line, re.IGNORECASE):
            sides.update(side for side in ((name, "lower"), (name, "upper")) if side in sides)
    for (name, side), count in sides.items():
        if count > 1:
            yield f"variable {name} has {count} {side} bounds, and only the last counts"


def _bounded_sides(line: str) -> Iterator[tuple[str, str]]:
    parts = [part.strip() for part in re.split(r"([<>=]+)", line)]
    for left, relation, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        name_is_left = not re.match(r"[-+\d.]|inf(inity)?$", left, re.IGNORECASE)
        name = left if name_is_left else right
        if relation == "=":
            yield from ((name, "lower"), (name, "upper"))
        else:
            yield name, "upper" if ("<" in relation) == name_is_left else "lower"
