"""The layers, which only a test can keep."""

import ast
import graphlib
import re

from support import ROOT

from gpuproj.constraints import Constraint
from gpuproj.geometry.block import Block
from gpuproj.objectives import Term

# Imports point down this list. Modules on one line may import each other.
LAYERS = [
    {"__main__", "__init__", "cli", "io", "generators", "integrations"},
    {"solve", "project"},
    {"run"},
    {"methods"},
    {"backends"},
    {"problem", "result", "batch_result"},
    {"objectives"},
    {"constraints"},
    {"geometry"},
    {"display"},
    {"helpers"},
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "gpuproj").rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "gpuproj").rglob("*.py"):
        own = path.relative_to(ROOT / "gpuproj").parts[0].removesuffix(".py")
        used = [name.split(".")[1] for name in imports(path) if name.startswith("gpuproj.")]
        assert all(level[name] >= level[own] for name in used), path


def test_the_methods_know_no_array_library():
    for path in (ROOT / "gpuproj" / "methods").rglob("*.py"):
        for name in imports(path):
            assert not name.startswith(("numpy", "scipy", "cupy", "llvmlite")), path
            assert not name.startswith("gpuproj.backends") or name.startswith("gpuproj.backends.protocol"), path


def test_no_import_runs_in_a_circle():
    def module_of(name):
        return name if name in SOURCES else name.rpartition(".")[0]

    graph = {own: {module_of(name) for name in imports(path)} & set(SOURCES) for own, path in SOURCES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("gpuproj.run.driver") < order.index("gpuproj.solve")


def test_the_paper_and_limap_stand_apart():
    for own, other in (("paper", "limap"), ("limap", "paper")):
        for path in (ROOT / "gpuproj" / "methods" / own).glob("*.py"):
            assert not any(name.startswith(f"gpuproj.methods.{other}") for name in imports(path)), path


def test_backends_know_nothing_of_results_and_a_problem_keeps_its_secrets():
    for own, path in SOURCES.items():
        assert "backends" not in own or not any(name.startswith("gpuproj.result") for name in imports(path)), path
        assert own == "gpuproj.problem" or not re.search(r"\bproblem\._", path.read_text(encoding="utf-8")), path


def test_nobody_asks_a_set_or_a_term_for_its_kind():
    def subclasses(kind):
        return {name for each in kind.__subclasses__() for name in (each.__name__, *subclasses(each))}

    kinds = subclasses(Block) | subclasses(Term) | subclasses(Constraint)
    assert {"PlacedNorm", "Distance", "Cone"} <= kinds
    for path in SOURCES.values():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass", "cast"):
                assert not kinds & set(re.findall(r"\w+", ast.unparse(node))), (path, ast.unparse(node))
