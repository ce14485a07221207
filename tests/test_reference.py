"""Every public name is in the reference, with its arguments and an example that runs."""

import doctest
import importlib
import inspect
import re

import numpy as np
import pytest
from support import ROOT, library, pyradplan

import gpuproj

LISTED = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
LIBRARIES = {"gpuproj.integrations.cvxpy": "cvxpy"}
LIBRARIES |= {f"gpuproj.integrations.torch_{name}": "torch" for name in ("layer", "operators")}


def test_every_public_name_is_listed():
    # Under its short name, the site would show the module that has the same name.
    public = {f"gpuproj.{name}" for name in set(gpuproj.__all__) - {"generators", "solve", "project"}}
    public |= {"gpuproj.solve.solve", "gpuproj.project.project"}
    public |= {f"gpuproj.generators.{name}" for name in gpuproj.generators.__all__}
    assert public <= set(LISTED)


@pytest.mark.parametrize("path", LISTED)
def test_the_docstring(path, monkeypatch, tmp_path):
    home, _, name = path.rpartition(".")
    if home in LIBRARIES:
        library(LIBRARIES[home])
    elif home.endswith("pyradplan"):
        pyradplan()
    module = importlib.import_module(home)
    thing = getattr(module, name)
    text, scope = inspect.getdoc(thing), {**vars(module), "gpuproj": gpuproj, "np": np}
    # Users never make these.
    if name not in ("Result", "BatchResult", "Status", "LimitedPlanningProblem"):
        described = re.findall(r"\w+", " ".join(re.findall(r"^(\S.*)\n    \S", text, re.MULTILINE)))
        assert set(inspect.signature(thing).parameters) <= set(described)
    assert inspect.isclass(thing) or "Returns\n" in text
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, scope, name, None, 0))
    assert tried and not failed
