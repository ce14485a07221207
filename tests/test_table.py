"""The table of table.py, on every backend. `test_mpi.py` runs it over ranks, and `--whole-table` fills it out."""

import itertools
import pkgutil

import pairs
import pytest
import table
from support import ENGINES, ROOT, Engine

import gpuproj.integrations
from gpuproj.objectives import Term


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        whole = metafunc.config.getoption("whole_table")
        cases = [
            pytest.param(name, cell, id=f"{name}, {cell}", marks=[pytest.mark.device] * ("gpu" in name))
            for name in ENGINES
            for cell in table.cells(name, whole=whole)
        ]
        metafunc.parametrize(("engine_name", "cell"), cases)


def test_cell(engine_name, cell):
    if reason := table.why_skipped(cell, engine_name):
        pytest.skip(f"see docs/gpu.md: {reason}")
    table.run(cell, Engine(engine_name))


def test_the_manual_has_the_reason_for_every_skipped_cell():
    manual = " ".join((ROOT / "docs" / "gpu.md").read_text(encoding="utf-8").split())
    reasons = {table.why_skipped(cell, name) for name in ENGINES for cell in table.cells(name, whole=True)} - {None}
    assert reasons and [reason for reason in reasons if reason not in manual] == []


def test_a_new_term_joins_the_table(monkeypatch):
    class Novel(Term):
        def __init__(self, B, order=2):
            self.B = B

    monkeypatch.setattr(gpuproj, "Novel", Novel, raising=False)
    monkeypatch.setattr(gpuproj, "__all__", [*gpuproj.__all__, "Novel"])
    for engine, whole in (("numpy-fused", False), ("double-fused", True)):
        cells = table.cells(engine, whole=whole)
        assert len({(c.feature.order, c.has_rows, c.dtype) for c in cells if c.feature.kind is Novel}) == 4 * 2 * 2
    own = [cell for cell in table.cells("double-fused") if cell.feature.kind is Novel]
    assert len({(c.feature.order, c.has_rows) for c in own}) == len({(c.feature.order, c.dtype) for c in own}) == 4 * 2


def test_the_cases_that_are_kept_have_every_pair():
    whole = list(itertools.product(ENGINES, "abcdef", "xy", "uvw"))
    kept = [whole[k] for k in pairs.covering([dict(zip("1234", case, strict=True)) for case in whole])]
    found, wanted = ({pair for case in cases for pair in itertools.combinations(case, 2)} for cases in (kept, whole))
    assert found == wanted and len(kept) < len(whole) / 4


def test_every_adapter_is_in_the_table():
    modules = {module.name for module in pkgutil.iter_modules(gpuproj.integrations.__path__)}
    parts = {"conic", "dose_rows", "scipy_constraints", "torch_layer", "torch_operators", "torch_gradients"}
    assert modules - parts <= {*table.ADAPTERS, *table.FORMS}
