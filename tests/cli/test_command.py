import csv
import json
import os
import signal
import subprocess
import sys

import highspy
import numpy as np
import pytest
import scipy.sparse
from support import python, violation

from gpuproj import generators
from gpuproj.cli import main

CONFLICT = "Minimize\n obj: x\nSubject To\n cap: x + y <= 1\n need: x + y >= 3\n spare: x <= 9\nEnd\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in a folder that holds A.csv, b.csv and conflict.lp. Returns the exit status and both outputs."""
    monkeypatch.chdir(tmp_path)
    for name, text in {"A.csv": "1,1\n1,-1\n", "b.csv": "-1\n-2\n", "conflict.lp": CONFLICT}.items():
        (tmp_path / name).write_text(text)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


def test_feasible(command):
    status, out, err = command("solve A.csv --upper b.csv --bounds -inf 1e3 --out x.npy --plot run.png --method ACIPA")
    x = np.load("x.npy")
    assert (status, err) == (0, "") and out.startswith("feasible") and "acipa" in out
    assert x[0] + x[1] <= -1 + 2e-6 and x[0] - x[1] <= -2 + 2e-6 and os.path.getsize("run.png") > 1000


def test_infeasible_prints_the_conflict_and_writes_the_proof(command):
    status, out, err = command("solve conflict.lp --certificate y.csv")
    assert status == 1 and err.count("objective") == 1
    assert "carried by" in out and "spare" not in out.splitlines()[-1]
    with open("y.csv") as file:
        y = {row["name"]: float(row["value"]) for row in csv.DictReader(file)}
    assert y["cap"] == pytest.approx(-y["need"]) and y["cap"] > 0 == y["spare"]


@pytest.mark.parametrize("limit", ["--max-iter 0", "--time-limit 0"])
def test_undecided_as_json_still_writes_the_point(command, limit):
    status, out, _ = command(f"solve A.csv --upper b.csv {limit} --json --x0 7 --out x.mtx")
    fields = json.loads(out)
    assert (status, fields["success"], fields["max_residual"]) == (3, False, 15)
    assert set(fields) >= {"status", "message", "violation", "iterations", "passes", "seconds", "method", "kernels"}
    assert os.path.exists("x.mtx")


def test_names_that_look_like_formulas_stay_text(command, tmp_path):
    columns = "".join(f" {name} R 1\n" for name in ("=SUM(A1)", "+a", "-b", "@c", "plain"))
    (tmp_path / "m.mps").write_text(f"NAME\nROWS\n N OBJ\n G R\nCOLUMNS\n{columns}RHS\n RHS R 1\nENDATA\n")
    assert command("solve m.mps --out x.csv")[0] == 0
    with open("x.csv") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=SUM(A1)", "'+a", "'-b", "'@c", "plain"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.mps", "missing.mps: No such file"),
        (".", "."),
        ("A.csv", "--upper"),
        ("A.csv --upper nowhere.csv", "nowhere.csv"),
        ("A.csv --upper A.csv", "one row or one column"),
        ("A.csv --upper nan", "upper is NaN"),
        ("A.csv --upper 0 --lower 1", "lower exceeds upper"),
        ("A.csv --upper 0 --tol -1", "tol must"),
        ("A.csv --upper 0 --method simplex", "invalid choice"),
        ("A.csv --upper 0 --out nowhere/x.npy", "cannot write"),
        ("A.csv --upper 0 --out x.xlsx", "must end in"),
        ("A.csv --upper b.csv --out b.csv", "already uses that file"),
        ("A.csv --upper 0 --plot run.bmp", "must end in"),
    ],
)
def test_bad_input(command, arguments, message):
    status, out, err = command(f"solve {arguments}")
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


def test_demo_and_info():
    demo = python("-m", "gpuproj", "demo")
    assert demo.returncode == 0 and all(word in demo.stdout for word in ("limap", "acipa", "No solution exists"))
    info = python("-m", "gpuproj", "info")
    assert info.returncode == 0 and all(word in info.stdout for word in (np.__version__, "LLVM", "GPU"))


def test_adlittle(command, data):
    path = data / "netlib" / "adlittle.mps.gz"
    assert main(["solve", str(path), "--out", "x.npy"]) == 0
    highs, x = highspy.Highs(), np.load("x.npy")
    highs.silent()
    highs.readModel(str(path))
    lp = highs.getLp()
    A = scipy.sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_))
    side = np.clip(A @ x, lp.row_lower_, lp.row_upper_)
    assert (abs(A @ x - side) <= 1e-6 * np.maximum(scipy.sparse.linalg.norm(A, axis=1), abs(side))).all()
    assert (x >= lp.col_lower_).all() and (x <= lp.col_upper_).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_ctrl_c_keeps_the_best_point(tmp_path):
    import pty
    import termios

    problem = generators.zlatev(1200, 1000, 100)
    scipy.sparse.save_npz(tmp_path / "A.npz", problem.A)
    np.save(tmp_path / "b.npy", problem.upper)
    arguments = "-m gpuproj solve A.npz --upper b.npy --method epacim --tol 0 --time-limit 120 --out x.npy --json"
    terminal, stderr = pty.openpty()
    termios.tcsetwinsize(stderr, (24, 100))
    # A shell that runs the tests in the background has its children ignore Ctrl-C.
    settings = {
        "cwd": tmp_path,
        "stdout": subprocess.PIPE,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen([sys.executable, *arguments.split()], stderr=stderr, **settings) as process:
        os.close(stderr)
        shown = b""
        while shown.count(b"violation") < 2:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        fields = json.loads(process.communicate(timeout=30)[0])
    os.close(terminal)
    assert (process.returncode, fields["status"]) == (130, "stopped")
    assert violation(problem, np.load(tmp_path / "x.npy")) == pytest.approx(fields["violation"])


MODEL = "{sense}\n obj: 3 x + 2 y + 10 {quadratic}\nsubject to\n cap: x + y {relation} 4\nbounds\n x <= 3\nend\n"


@pytest.mark.parametrize(
    ("sense", "quadratic", "relation", "code", "best"),
    [
        ("maximize", "", "<=", 0, 21),
        ("minimize", "", ">=", 0, 18),
        ("maximize", "+ [ -2 x^2 - 2 x*y - 2 y^2 ] / 2", "<=", 0, 10 + 7 / 3),
        ("maximize", "", ">=", 4, None),
    ],
)
def test_a_models_own_objective(tmp_path, capsys, sense, quadratic, relation, code, best):
    (model := tmp_path / "model.lp").write_text(MODEL.format(sense=sense, quadratic=quadratic, relation=relation))
    assert main(["solve", str(model), "--objective", "--json", "--certificate", str(tmp_path / "ray.csv")]) == code
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert not err and found["status"] == ("unbounded" if code else "optimal")
    if code:
        assert found["bound"] is None and (tmp_path / "ray.csv").read_text().endswith("y,1.0\n")
    else:
        assert [found["objective"], found["bound"]] == pytest.approx([best, best], rel=1e-4)
        assert (found["bound"] - found["objective"]) * (1 if sense == "maximize" else -1) >= 0


def test_the_nearest_point(tmp_path, capsys):
    (model := tmp_path / "model.lp").write_text(MODEL.format(sense="minimize", quadratic="", relation="<="))
    np.save(point := tmp_path / "point.npy", [3, 3])
    command = ["solve", str(model), "--nearest", str(point), "--out", str(tmp_path / "x.npy"), "--no-presolve"]
    assert main([*command, "--gap", "1e-8"]) == 0 and "cost per unit" in capsys.readouterr().out
    assert np.load(tmp_path / "x.npy") == pytest.approx([2, 2], abs=1e-3)
    assert main([*command, "--max-iter", "0"]) == 3 and "feasible" in capsys.readouterr().out
