"""Every Python snippet of the manual, and the examples at a small size."""

import importlib.util
import re

import numpy as np
import pytest
from support import HAS_GPU, ROOT, library, need, need_double, python

import gpuproj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets(page, tmp_path):
    """A page's snippets run as one program."""
    program = "\n".join(snippet for snippet in snippets(page) if "pyRadPlan" not in snippet)
    if re.search(r"^[^#]*cupy", program, re.MULTILINE) and not HAS_GPU:
        need_double()
        program = f"import sys; sys.path.insert(0, {str(ROOT / 'tests' / 'doubles')!r})\n{program}"
    for name in {"cvxpy", "torch", "jax"} & set(re.findall(r"^import (\w+)", program, re.MULTILINE)):
        library(name)
    if "mpi4py" in program:
        need(python("-c", "from mpi4py import MPI").returncode == 0, "mpi4py and an MPI library")
    run = python("-c", program, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


def test_the_snippet_for_pyradplan(tmp_path):
    if importlib.util.find_spec("pyRadPlan") is None:
        pytest.skip("needs the pyradplan extra")
    (snippet,) = (snippet for snippet in snippets(ROOT / "docs" / "integrations.md") if "pyRadPlan" in snippet)
    run = python("-c", snippet, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def example(tmp_path, name, *arguments):
    run = python(ROOT / "examples" / f"{name}.py", *arguments, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    return run.stdout


def test_total_variation_beats_back_projection_and_sart(tmp_path):
    errors = {
        name: float(error) for name, error in re.findall(r"(.*): relative error (.*)", example(tmp_path, "tomography"))
    }
    assert len(errors) == 4 and min(errors, key=errors.get) == "gpuproj, total variation"


def test_the_tooth(tmp_path, data):
    pytest.importorskip("astra")
    assert "axis at detector pixel 29" in example(tmp_path, "tomography", data / "tooth" / "tooth.h5", "--size", 64)


def test_radiotherapy(tmp_path):
    out = example(tmp_path, "radiotherapy", "--size", 40)
    assert re.findall(r"Result\((\w+)", out) == ["feasible", "infeasible", "optimal"] and "no medical device" in out
    means = [float(mean) for mean in re.findall(r"core mean (\S+) Gy", out)]
    assert len(means) == 6 and means == sorted(means, reverse=True)


def test_slices(tmp_path):
    out = example(tmp_path, "slices", "--size", 16, "--slices", 6)
    assert "BatchResult(6 optimal" in out and float(re.search(r"relative error (\S+)", out)[1]) < 0.6


def test_dispatch(tmp_path, data):
    library("torch")
    out = example(tmp_path, "dispatch", data / "grids" / "pglib_opf_case118_ieee.m.gz", "--steps", 10)
    layer, penalty = (list(map(float, each)) for each in re.findall(r"from (\S+) to (\S+) .* violation (\S+) MW", out))
    assert layer[1] < layer[0] and layer[2] < 1e-4 < penalty[2]


def test_a_safety_filter(tmp_path):
    library("torch")
    out = example(tmp_path, "safety", "--rounds", 2)
    clearances = [float(each) for each in re.findall(r"clearance of (.*)", out)]
    assert len(clearances) == 2 and min(clearances) >= -1e-6


def test_the_recipe_for_a_robots_control_problems(data):
    """Its snippet needs a file, and so is not marked as Python."""
    (snippet,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "batches.md").read_text(encoding="utf-8"), re.DOTALL)
    scope = {"np": np, "gpuproj": gpuproj}
    exec(snippet.replace("whlipbal.npz", str(data / "control" / "whlipbal.npz")), scope)
    (P, G, q, h), batch = (scope[name] for name in "PGqh"), scope["batch"]
    x, y = batch.x, batch.multipliers
    assert batch.success.all() and len(batch) == 30 and (x @ G.T <= h + 1e-6).all() and (y >= 0).all()
    assert abs(x @ P + q + y @ G).max() <= 1e-6 * abs(q).max() and abs(y * (h - x @ G.T)).max() <= 1e-5


def test_separability(tmp_path):
    assert re.findall(r"Result\((\w+)", example(tmp_path, "separability")) == ["feasible", "infeasible"]
    (tmp_path / "xor.csv").write_text("a,b,label\n0,0,no\n1,1,no\n0,1,yes\n1,0,yes\n")
    assert "Result(infeasible" in example(tmp_path, "separability", "xor.csv")


def test_few_counts(tmp_path):
    out = example(tmp_path, "emission", "--size", 32, "--counts", 3e4)
    errors = [float(error) for error in re.findall(r"relative error (.*)", out)]
    assert re.findall(r"Result\((\w+)", out) == ["optimal"] * 2 and errors[3] < min(errors[:2])


def test_the_tooth_by_its_likelihood(tmp_path, data):
    library("h5py")
    assert "Result(optimal" in example(tmp_path, "emission", data / "tooth" / "tooth.h5", "--size", 80)


def test_geud(tmp_path):
    assert re.findall(r"Result\((\w+)", example(tmp_path, "geud", "--size", 32)) == ["optimal", "optimal", "infeasible"]


def test_raking(tmp_path):
    out = example(tmp_path, "raking")
    population, sample, raked = map(float, re.search(r"population (\d+), sample (\d+), raked (\d+)", out).groups())
    assert re.findall(r"Result\((\w+)", out) == ["optimal", "infeasible"] and "carried by: smsa" in out
    assert abs(raked - population) < abs(sample - population) / 4


@pytest.mark.parametrize("is_real", [False, True])
def test_correlation(tmp_path, request, is_real):
    files = [request.getfixturevalue("data") / "correlation" / "Rocky_Mountain_Region_CORR.mat"] if is_real else []
    out = example(tmp_path, "correlation", *files)
    before, after = map(float, re.search(r"least eigenvalue: (\S+) before, (\S+) after", out).groups())
    assert re.findall(r"Result\((\w+)", out) == ["optimal", "infeasible"] and "entry (0, 40)" in out
    assert before < -0.01 and after > -1e-12 and float(re.search(r"within the blocks (\S+)", out)[1]) <= 1e-6
