"""Checks on the real CuPy that need no device. They run in new interpreters, where the double does not stand in."""

import importlib.metadata
import inspect
import json
import re

import losses
import numpy as np
import pytest
from conic import random_problem
from support import HAS_GPU, METHODS, ROOT, Engine, conflicting, need, python, roomy, tune

import gpuproj
from gpuproj.geometry.searches import Search
from gpuproj.methods.limap.settings import DIRECTIONS, OUTER


def need_wheel(prefix):
    need(any(found.name.startswith(prefix) for found in importlib.metadata.distributions()), f"the {prefix} wheel")


# CuPy adds -ftz. Warning 177 is of constants in common.cu that a small kernel does not use.
COMPILE = """
import json, sys
from cupy.cuda import nvrtc
for code, options in json.load(sys.stdin):
    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, "-ftz=true", "--diag-suppress=177", "-arch=sm_" + sys.argv[1]])
    finally:
        sys.stderr.write(nvrtc.getProgramLog(program).strip("\\0"))
    print(len(nvrtc.getCUBIN(program)))
"""


@pytest.fixture
def sources(double, monkeypatch):
    """The kernel files in every type, and every elementwise kernel that the methods ask for."""
    need_wheel("cupy")
    need_wheel("nvidia-cuda-nvrtc")
    from gpuproj.backends.cuda import launch
    from gpuproj.backends.cuda.source import file_source

    reals, found, module = ("float32", "float64"), set(), launch._module
    found |= {file_source("vectors", REAL=real) for real in reals}
    found |= {file_source("rows", REAL=r, VALUE=v, INDEX=i) for r in reals for v in reals for i in ("int32", "int64")}
    monkeypatch.setattr(launch, "_module", lambda source: found.add(source) or module(source))
    launch._elementwise_kernel.cache_clear()
    launch.pass_kernel.cache_clear()
    launch.search_kernel.cache_clear()
    launch.item_pass_kernel.cache_clear()
    launch.memory_kernel.cache_clear()
    engine = Engine("double-fused")
    for dtype in reals:
        for method in METHODS[:-1]:
            for bounded in (False, True):
                engine.solve(roomy(bounded=bounded)[0], method=method, dtype=dtype, max_iter=3)
        with monkeypatch.context() as patch:
            tune(patch, DIRECTIONS, unscaled_steps=1)
            tune(patch, OUTER, working_set_from=1)
            engine.solve(conflicting(bounds=(0, 1)), dtype=dtype, max_iter=20)
        for seed in range(6):
            problem = random_problem(seed, sets=3, terms=seed % 2 * 3)
            engine.solve(
                problem, constraints=problem.constraints, minimize=problem.minimize, dtype=dtype, max_iter=2, x0=9
            )
        for seed in (9, 17, 20) if dtype == "float64" else (4,):
            problem = losses.planted(seed).problem
            gpuproj.solve(problem, backend="cupy", kernels="fused", dtype=dtype, max_iter=2)
        sets = [gpuproj.Quota(np.eye(2), 0.5, upper=0), *(gpuproj.Ball(k, 1) for k in range(2))]
        engine.solve([[1, 1]], 1, constraints=sets, dtype=dtype, max_iter=2, x0=9)
    for matrix in (None, np.ones((2, 1, 2))):
        problem = gpuproj.Problem([[1, 1]], bounds=(0, 1))
        gpuproj.project(problem, np.eye(2), lower=[[1.5], [3]], matrix=matrix, backend="cupy", kernels="fused")
    return sorted(found)


def test_every_kernel_compiles_with_nvrtc(sources):
    """Each that is written by hand for each architecture. Its other types and the generated ones take turns."""
    generated = [each for each in sources if re.search(r"void (pass|item_pass|elementwise)\(", each.code)]
    written = [each for each in sources if each not in generated]
    assert len(generated) > 40 and sum("void search(" in each.code for each in written) > len(Search.__subclasses__())
    rows = [each for each in written if "void residual_pass(" in each.code]
    roots = [each for each in written if "exp(" in each.code]
    for turn, architecture in enumerate([75, 80, 90, 120]):
        own = [each for each in written if each not in rows + roots] + (rows + roots + generated)[turn::4]
        run = python("-c", COMPILE, architecture, input=json.dumps(own))
        assert (run.returncode, run.stderr) == (0, "")
        sizes = [int(size) for size in run.stdout.split()]
        assert len(sizes) == len(own) and min(sizes) > 1000


LOOK_UP = """
import inspect, json, pkgutil, sys
for name, keywords in json.load(sys.stdin).items():
    try:
        thing = pkgutil.resolve_name(name)
    except AttributeError:
        print("no", name)
        continue
    try:
        known = str(inspect.signature(thing))
    except (TypeError, ValueError):
        known = thing.__doc__ or ""
    for keyword in keywords:
        if keyword not in known:
            print("no", name, keyword)
"""
# Set by a constructor, so the class does not have them.
_SET_LATER = {"data", "indices", "indptr", "row", "col", "id"}


def surface(double):
    """Every public name of the double, with its keywords. gpuproj can use nothing else, or its tests would fail."""
    import cupyx.scipy.sparse as sparse

    def keywords(thing):
        thing = thing.__init__ if isinstance(thing, type) else thing
        parameters = inspect.signature(thing).parameters.values() if inspect.isfunction(thing) else ()
        return [p.name for p in parameters if p.default is not p.empty or p.kind is p.KEYWORD_ONLY]

    found = {f"cupy:{name}": double.FUNCTIONS.get(name) or keywords(getattr(double, name)) for name in double.__all__}
    found = {name: [] if name.partition(":")[2] in double.TYPES else words for name, words in found.items()}
    owners = {f"cupy.cuda.{name}:": getattr(double.cuda, name) for name in ("runtime", "memory", "compiler")}
    owners |= {f"cupy.cuda:{kind.__name__}.": kind for kind in (double.cuda.Device, double.cuda.Stream)}
    owners |= {"cupy:ndarray.": double.ndarray, "cupy:RawModule.": double.RawModule}
    for kind in (sparse.csr_array, sparse.csc_array, sparse.coo_array):
        owners[f"cupyx.scipy.sparse:{kind.__name__}."] = kind
        found[f"cupyx.scipy.sparse:{kind.__name__}"] = keywords(kind)
    for prefix, owner in owners.items():
        names = (name for name in dir(owner) if name[0] != "_" and name not in {*_SET_LATER, "sanitizer"})
        found |= {prefix + name: keywords(getattr(owner, name)) for name in names}
    return found | {"cupy.cuda:get_current_stream": [], "cupy.linalg:solve": []}


def test_the_double_has_nothing_that_cupy_lacks(double):
    need_wheel("cupy")
    planted = {"cupy:no_such_name": [], "cupy:mean": ["no_such_keyword"]}
    run = python("-c", LOOK_UP, input=json.dumps(surface(double) | planted))
    assert run.stdout.splitlines() == ["no cupy:no_such_name", "no cupy:mean no_such_keyword"], run.stderr


def test_every_cupy_name_in_the_source_exists():
    """Also on the paths that the double never takes."""
    need_wheel("cupy")
    text = "".join(path.read_text() for folder in ("gpuproj", "benchmarks") for path in (ROOT / folder).rglob("*.py"))
    names = {f"cupy:{name}" for name in re.findall(r"\bcupy\.([\w.]*\w)", text)}
    run = python("-c", LOOK_UP, input=json.dumps({name: [] for name in names}))
    assert len(names) > 15 and (run.stdout, run.returncode) == ("", 0), run.stderr


SOLVE = "import gpuproj; gpuproj.solve([[1.0]], 1, backend='cupy')"


def test_without_cupy():
    error = python("-c", f"import sys; sys.modules['cupy'] = None; {SOLVE}").stderr
    assert "needs CuPy" in error and "gpuproj[cuda13]" in error


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_without_a_gpu():
    need_wheel("cupy")
    assert re.search("RuntimeError: .*(no NVIDIA driver|finds no device).*backend=", python("-c", SOLVE).stderr)
