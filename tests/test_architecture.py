"""The layers, which only a test can keep."""

import ast

from support import ROOT

# Imports point down this list. Modules on one line may import each other.
LAYERS = [
    {"__main__", "__init__", "cli", "io", "generators"},
    {"solve", "options", "prepare", "verify", "verdict", "progress"},
    {"loop"},
    {"methods"},
    {"backends"},
    {"problem", "result", "report", "plot", "constraints"},
    {"arrays", "checks", "matrices", "labels", "extras"},
]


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
    for path in (ROOT / "gpuproj" / "methods").glob("*.py"):
        for name in imports(path):
            assert not name.startswith(("numpy", "scipy", "cupy", "numba")), path
            assert not name.startswith("gpuproj.backends") or name.startswith("gpuproj.backends.protocol"), path
