"""The iteration log."""

import logging
import re

import pytest
from support import conflicting, ill_conditioned, library, model_like

import gpuproj
from gpuproj import Distance, Linear, generators
from gpuproj.cli import main
from gpuproj.run.scheduler import feasibility

COLUMNS = ["iteration", "solver", "violation", "objective", "bound", "seconds"]


def table(text):
    lines = [line.split() for line in text.splitlines()]
    return [line for line in lines[lines.index(COLUMNS) :] if line[0].isdigit()]


def test_it_has_the_size_a_table_and_the_ending(capsys):
    problem = gpuproj.Problem([[1, 1], [1, -1]], [4, 1], bounds=(0, 2), minimize=Distance([3, 0]))
    result = gpuproj.solve(problem, method="limap", verbose=True)
    text = capsys.readouterr().out
    assert "2 rows, 2 variables, 0 sets, 4 entries" in text and text.endswith(f"optimal: {result.message}\n")
    first, *_, last = table(text)
    assert first[:2] == ["0", "limap"] and float(first[3]) == 4.5
    assert int(last[0]) == result.iterations and float(last[4]) <= 1 == pytest.approx(float(last[3]), 1e-4)


def test_the_logger_gets_the_same_lines_and_nothing_is_printed_unasked(capsys, caplog):
    def without_seconds(lines):
        return [re.sub(r" +\d+\.\d{3}$", "", line) for line in lines]

    gpuproj.solve(conflicting(), verbose=True)
    printed = capsys.readouterr().out.splitlines()
    with caplog.at_level(logging.INFO, "gpuproj"):
        gpuproj.solve(conflicting())
    assert capsys.readouterr() == ("", "") and without_seconds(caplog.messages) == without_seconds(printed)
    assert any("found a certificate" in line for line in printed) and printed[-1].startswith("infeasible: ")


def test_it_stays_short_and_changes_no_iterate(capsys):
    problem = generators.zlatev(600, 500, 10)
    quiet, shown = (gpuproj.solve(problem, method="epacim", max_iter=900, verbose=each) for each in (False, True))
    assert (quiet.x == shown.x).all() and shown.iterations > 300 and 10 < len(table(capsys.readouterr().out)) < 30


def test_it_says_what_presolve_removed(capsys, monkeypatch):
    monkeypatch.setattr(feasibility, "steps_before_presolve", lambda *_: 0)
    gpuproj.solve(model_like(), verbose=True)
    rows, variables = re.search(
        r"Presolve removed (\d+) of 40 rows and (\d+) of 50 var", capsys.readouterr().out
    ).groups()
    assert int(rows) >= 8 and int(variables) >= 8, "the singleton rows and the slacks"


def test_it_names_the_solver_of_each_row(without_clarabel, capsys):
    library("highspy")
    result = gpuproj.solve(ill_conditioned(), minimize=Linear(1), verbose=True, callback=lambda _: None)
    assert result.method == "highs" and {row[1] for row in table(capsys.readouterr().out)} == {"limap", "highs"}


def test_the_command_and_cvxpy_have_it_too(capsys, tmp_path):
    (tmp_path / "A.csv").write_text("1,1\n1,-1\n")
    assert main(["solve", str(tmp_path / "A.csv"), "--upper", "-1", "--verbose"]) == 0
    assert table(capsys.readouterr().err)

    cp = library("cvxpy")
    from gpuproj.integrations.cvxpy import GPUPROJ

    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.sum(x) <= 1]).solve(solver=GPUPROJ(), verbose=True)
    assert COLUMNS in [line.split() for line in capsys.readouterr().out.splitlines()]
