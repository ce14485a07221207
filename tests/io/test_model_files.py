import gzip
import re
import warnings

import highspy
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from support import INF

import gpuproj

MPS = """\
NAME          SMALL
ROWS
 N  COST
 L  CAP
 G  NEED
COLUMNS
    X         COST             1.0   CAP              2.0
    X         NEED             1.0
    Y         CAP              3.0   NEED            -1.0
RHS
    RHS       CAP             12.0   NEED             1.0
BOUNDS
 UP BND       X                4.0
ENDATA
"""
LP = "Minimize\n COST: X\nSubject To\n CAP: 2 X + 3 Y <= 12\n NEED: X - Y >= 1\nBounds\n X <= 4\nEnd\n"


@pytest.fixture
def read(tmp_path):
    """Returns the problem, and what was said of it apart from the objective."""

    def run(contents, name="model.mps", **keywords):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        with warnings.catch_warnings(record=True, action="always") as caught:
            problem = gpuproj.read(tmp_path / name, **keywords)
        notes = [str(warning.message) for warning in caught]
        assert sum("the objective" in note for note in notes) == 1
        return problem, " ".join(note for note in notes if "the objective is" not in note)

    return run


SAME = {
    "fixed.mps": MPS,
    "free.mps": "\n".join(" " * line.startswith(" ") + " ".join(line.split()) for line in MPS.split("\n")),
    "unnamed-rhs.mps": MPS.replace("    RHS   ", "          "),
    "MODEL.MPS.GZ": gzip.compress(MPS.encode()),
    "windows.Mps": MPS.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide.mps": MPS.encode("utf-16"),
    "old-mac.mps": MPS.replace("\n", "\r"),
    "model.lp": LP,
    "MODEL.LP.gz": gzip.compress(LP.encode()),
    "comment.lp": "\\ a comment\n" + LP + "\\ another\n",
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_to_save_a_model_reads_the_same(read, name):
    problem, notes = read(SAME[name], name)
    assert_array_equal(problem.A.toarray(), [[2, 3], [1, -1]])
    assert_array_equal([problem.lower, problem.upper, *problem.bounds], [[-INF, 1], [12, INF], [0, 0], [4, INF]])
    assert (list(problem.groups), problem.names, notes) == (["CAP", "NEED"], ("X", "Y"), "")


def test_entries_that_highs_would_drop_or_refuse_by_default_are_kept(read):
    problem, notes = read(MPS.replace("  2.0", "1e-11").replace(" 3.0", "1e18"))
    assert (list(problem.A.toarray()[0]), notes) == ([1e-11, 1e18], "")


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("tiny.mps", MPS.replace("  2.0", "1e-13"), "1e-13"),
        ("bound.mps", MPS.replace("ENDATA", " UP BND       X                9.0\nENDATA"), "(?i)duplicate"),
        ("entry.mps", MPS.replace("    Y ", "    X         NEED             7.0\n    Y "), "(?i)duplicate"),
        ("row.mps", MPS.replace("NEED             1.0\nB", "NEEDS            1.0\nB"), "NEEDS"),
        ("column.mps", MPS.replace("BND       X", "BND       Z"), "Z"),
        ("sets.mps", MPS.replace("ENDATA", " UP OTHER     Y                9.0\nENDATA"), "several sets"),
        ("free-row.mps", MPS.replace(" L  CAP", " N  SPARE\n L  CAP"), "type N"),
        ("quadratic.mps", MPS.replace("ENDATA", "QUADOBJ\n    X  X  2.0\nENDATA"), "quadratic terms"),
        ("bound.lp", LP.replace("End", " X <= 9\nEnd"), "2 upper bounds"),
    ],
)
def test_nothing_is_dropped_in_silence(read, name, text, note):
    assert re.search(note, read(text, name)[1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cut.mps", MPS[: MPS.index("BOUNDS")], "cut off"),
        ("cut.mps.gz", gzip.compress(MPS.encode())[:-20], "cut off"),
        ("cut.lp", LP[: LP.index("Bounds")], "cut off"),
        ("quadratic.mps", MPS.replace("ENDATA", "QCMATRIX   CAP\n    X  X  2.0\nENDATA"), "(?i)quadratic|QCMATRIX"),
        ("quadratic.lp", LP.replace("2 X +", "[ X ^ 2 ] +"), "HiGHS cannot read"),
        ("cone.mps", MPS.replace("ENDATA", "SOS\n S1 SOS\n    X 1\nENDATA"), "SOS"),
        ("constant.lp", LP.replace("3 Y", "3 Y + 5"), "left-hand side|cannot read"),
        ("comma.mps", MPS.replace("12.0", "12,5"), "12,5.*CAP"),
        ("word.mps", MPS.replace(" 3.0", "abcd"), "abcd.*CAP"),
        ("crossed.mps", MPS.replace(" 4.0", "-4.0"), "cross"),
        ("empty.mps", "", "ENDATA"),
    ],
)
def test_a_model_that_cannot_be_read_whole_is_refused(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, name)


def test_integer_variables_need_the_flag(read):
    text = LP.replace("End", "General\n Y\nEnd")
    with pytest.raises(ValueError, match=r"first Y.*--relax"):
        read(text, "model.lp")
    assert "relaxed" in read(text, "model.lp", relax=True)[1]


def test_every_real_model_loads_as_highs_reads_it(data):
    paths = [*(data / "netlib").glob("*.gz"), *(data / "infeasible").glob("*.gz")]
    assert paths
    for path in paths:
        with warnings.catch_warnings(action="ignore"):
            problem = gpuproj.read(path)
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path))
        lp = highs.getLp()
        parts = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        assert abs(problem.A - scipy.sparse.csc_array(parts, shape=(lp.num_row_, lp.num_col_))).max() <= 1e-9, path
        assert_array_equal(np.hstack([problem.lower, problem.upper]), lp.row_lower_ + lp.row_upper_)
        assert_array_equal(np.hstack(problem.bounds), np.hstack([lp.col_lower_, lp.col_upper_]))


@pytest.mark.parametrize("name", ["name", "NAME", "rhs", "RANGES", "Bounds", "objsense", "max", "endata", "ranges"])
@pytest.mark.parametrize("layout", ["fixed.mps", "free.mps", "unnamed-rhs.mps"])
@pytest.mark.parametrize("replaced", ["X", "Y", "CAP"])
def test_a_name_that_is_a_keyword(read, layout, name, replaced):
    width = 8 if layout != "free.mps" else 0
    padded = re.sub(
        rf"(?<= ){replaced}(?: {{{max(0, width - len(replaced))}}}(?= )|$)", name.ljust(width), SAME[layout], flags=re.M
    )
    problem, _ = read(padded)
    assert name in (*problem.names, *problem.groups)
    assert_array_equal(problem.A.toarray(), [[2, 3], [1, -1]])
    assert_array_equal([problem.upper, problem.lower, problem.bounds[1]], [[12, INF], [-INF, 1], [4, INF]])


@pytest.mark.parametrize("name", ["x[0]", "flow[a,b-1]", "x[0][1].y", "inflow", "nano", "e[1]"])
def test_lp_names_are_kept(read, name):
    problem, notes = read(LP.replace("X", name).replace("CAP", "cap[1]").replace("3 Y", "0.3e1 Y"), "model.lp")
    assert (problem.names, list(problem.groups), notes) == ((name, "Y"), ["cap[1]", "NEED"], "")
    assert_array_equal(problem.A.toarray(), [[2, 3], [1, -1]])
    assert_array_equal(problem.bounds[1], [4, INF])


@pytest.mark.parametrize("bounds", ["X <= -1\n X Free", "X free\n X >= 1\n X FREE", "x[0] <= 1\n x[0] free"])
def test_a_bound_that_free_undoes_is_named(read, bounds):
    name = bounds.split()[0]
    assert f"variable {name} has" in read(LP.replace("X <= 4", bounds).replace("X", name), "model.lp")[1]


def test_free_and_then_a_bound_loses_nothing(read):
    problem, notes = read(LP.replace("X <= 4", "X free\n X <= 4"), "model.lp")
    assert (problem.bounds[0][0], problem.bounds[1][0], notes) == (-INF, 4, "")


def best_of(tmp_path, text, name="model.mps"):
    (tmp_path / name).write_text(text)
    with warnings.catch_warnings(action="ignore"):
        return gpuproj.solve(gpuproj.read(tmp_path / name, objective=True)).objective


@pytest.mark.parametrize(
    ("mark", "best"),
    [
        ("OBJSENSE MAXIMIZE", 4),
        ("OBJSENSE    MAX", 4),
        ("objsense maximise", 4),
        ("OBJSENSE\n    MAXIMIZE", 4),
        ("OBJSENSE\n* a comment\nMAX", 4),
        ("OBJSENS\n  MAX", 4),
        ("MAXIMIZE", 4),
        ("*SENSE:Maximize", 4),
        ("*SENSE:Minimize", 1),
        ("OBJSENSE MINIMIZE", 1),
        ("OBJSENSE\n    MIN", 1),
        ("* maximize nothing", 1),
    ],
)
def test_every_mark_of_the_sense(tmp_path, mark, best):
    assert best_of(tmp_path, MPS.replace("ROWS", f"{mark}\nROWS")) == pytest.approx(best, rel=1e-4)
    assert best_of(tmp_path, f"{mark}\n{MPS}") == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("mark", "message"),
    [("OBJSENSE BEST", "MAX or MIN"), ("OBJSENSE MAX\nOBJSENSE MIN", "disagree"), ("OBJNAME CAP", "no row of type N")],
)
def test_an_unclear_objective_is_refused(tmp_path, mark, message):
    with pytest.raises(ValueError, match=message):
        best_of(tmp_path, MPS.replace("ROWS", f"{mark}\nROWS"))


@pytest.mark.parametrize(("mark", "best"), [("OBJNAME GAIN", -18), ("OBJNAME\n  GAIN", -18), ("OBJNAME COST", -6)])
def test_objname_picks_the_row_with_its_constant(tmp_path, mark, best):
    text = MPS.replace("ROWS", f"{mark}\nROWS").replace(" G  NEED", " G  NEED\n N  GAIN")
    text = text.replace("    Y ", "    X GAIN -5\n    Y ").replace("BOUNDS", "    RHS COST 7\n    RHS GAIN -2\nBOUNDS")
    assert best_of(tmp_path, text) == pytest.approx(best, rel=1e-4)


def test_a_quadratic_model_may_end_in_qps(tmp_path):
    text = MPS.replace("ENDATA", "QUADOBJ\n    X  X  4\nENDATA")
    assert best_of(tmp_path, text, "model.QPS") == pytest.approx(3, rel=1e-4)


def test_the_report_joins_numbered_rows(tmp_path):
    """Thirty plants make 1 each, and eighty customers want 1 each."""
    rows = [f"supply_{i}: {' + '.join(f'x{i}_{j}' for j in range(80))} <= 1" for i in range(30)]
    rows += [f"demand_{j}: {' + '.join(f'x{i}_{j}' for i in range(30))} >= 1" for j in range(80)]
    (path := tmp_path / "plants.lp").write_text("\n".join(["min", "st", *rows, "end", ""]))
    result = gpuproj.solve(gpuproj.read(path))
    table = [line.split()[:2] for line in result.report().splitlines()[3:-2]]
    assert sorted(table[::4]) == [["demand", "80"], ["supply", "30"]] and len(table) == 8
    assert all(name.startswith(table[place // 4 * 4][0]) for place, (name, _) in enumerate(table))
    assert result.report().endswith(("supply, demand.", "demand, supply."))
    assert len(result.report(limit=None).splitlines()) == 110 + 5
