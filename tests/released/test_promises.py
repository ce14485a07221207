"""Programs and pickles of a release keep working. Each folder here was written by the commit that it is named after."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from conic import excess, value
from interface import interface, layer
from support import library, violation

import gpuproj

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
WITH_OBJECTIVES = [release for release in RELEASES if (release / "best.pickle").exists()]
WITH_BATCHES = [release for release in RELEASES if (release / "batch.pickle").exists()]


def each(releases):
    return pytest.mark.parametrize("release", releases, ids=lambda release: release.name)


def stored(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def assert_same_meaning(then, now):
    for name, before in then.items():
        # A parameter may gain a default, but keeps its place and any default that it had.
        current = now[name]
        by_name = {parameter.split()[0]: parameter for parameter in current}
        for place, parameter in enumerate(before):
            found = by_name[parameter.split()[0]] if "KEYWORD_ONLY" in parameter else current[place]
            assert found.startswith(parameter[:-8]) if parameter.endswith("required") else found == parameter, name
        assert all(parameter in before for parameter in current if parameter.endswith("required")), name


@each(RELEASES)
def test_every_call_still_means_the_same(release):
    then, now = json.loads((release / "interface.json").read_text()), interface()
    assert_same_meaning(then["signatures"], now["signatures"])
    for name, members in then["members"].items():
        assert set(members) <= set(now["members"][name]), name
    for flag, (kind, *choices) in then["flags"].items():
        assert now["flags"][flag][0] == kind and set(choices) <= set(now["flags"][flag]), flag


@each(RELEASES)
def test_a_stored_problem_is_solved_with_stored_settings(release):
    problem, (limap, *papers) = stored(release, "problem"), stored(release, "methods")
    assert (problem.names, problem.weights.tolist(), problem.groups.tolist()) == ((*"wxyz",), [1, 2, 3], [*"abb"])
    assert [limap, *papers] == [
        gpuproj.LIMAP(memory=5), gpuproj.DACCIM(relaxation=1.5), gpuproj.EPACIM(), gpuproj.ACIPA(blocks=2),
        gpuproj.IPACIM(inner_steps=3), gpuproj.EPA(inner_tol=1e-7),
    ]  # fmt: skip
    for method in ("auto", *papers):
        x = gpuproj.solve(problem.replace(upper=[4, 1, 2]), method=method, x0=-9).x
        assert violation(problem.replace(upper=[4, 1, 2]), x) <= 1e-6
        assert np.linalg.norm(x - 1) <= 2 + 1e-5 and np.linalg.norm(x[:2] - 1.5) <= 1 + 1e-5
    assert gpuproj.solve(problem.A, problem.upper, lower=problem.lower, method=limap).success


@each(RELEASES)
def test_a_stored_result_is_whole(release, tmp_path):
    feasible, infeasible = stored(release, "results")
    assert (feasible.status, infeasible.status) == (gpuproj.Status.FEASIBLE, gpuproj.Status.INFEASIBLE)
    assert feasible.success and violation(stored(release, "problem"), feasible.x) <= 1e-6
    assert "near" in feasible.report() and "carried by: difference, sum" in infeasible.report()
    assert infeasible.certificate.shape == (3,) and "Result(infeasible" in repr(infeasible)
    feasible.plot(tmp_path / "history.png")
    assert pickle.loads(pickle.dumps(infeasible)).report() == infeasible.report()


@each(WITH_OBJECTIVES)
def test_a_stored_problem_with_every_set_and_term(release):
    problem, then = stored(release, "best")
    kinds = {type(part).__name__ for part in (*problem.constraints, *(term for _, term in problem.minimize.terms))}
    assert kinds == {
        "Ball", "NormBound", "TotalVariation", "Cone", "TailMean", "Quota", "Linear", "Quadratic", "Distance",
        "Squares", "Norm",
    }  # fmt: skip
    now = gpuproj.solve(problem)
    assert now.success and violation(problem, now.x) <= 1e-6
    assert all(excess(constraint, now.x) <= 1e-5 for constraint in problem.constraints)
    assert value(problem.minimize, now.x) == pytest.approx(then.objective, rel=1e-4)
    assert gpuproj.solve(stored(release, "function"), x0=1).x.sum() <= 1e-5


@each(WITH_OBJECTIVES)
def test_a_stored_result_with_multipliers(release, tmp_path):
    problem, then = stored(release, "best")
    assert then.success and then.bound <= then.objective == pytest.approx(value(problem.minimize, then.x))
    assert then.multipliers.shape == (30,) and "cost per unit" in then.report() and "objective=14.54" in repr(then)
    assert "gap" in then.plot(tmp_path / "history.png").get_ylabel()
    warm = gpuproj.solve(problem, x0=then)
    assert warm.success and warm.iterations < gpuproj.solve(problem).iterations


@each(WITH_BATCHES)
def test_a_stored_problem_with_a_shared_matrix(release):
    problem, then = stored(release, "shared")
    assert isinstance(problem.constraints[0].B, gpuproj.SharedMatrix) and then.success and "ring" in then.report()
    for result in (gpuproj.solve(problem), gpuproj.solve(problem, x0=then)):
        assert result.success and result.x == pytest.approx([0.6, 0.8, 1], abs=1e-3)


@each(WITH_BATCHES)
def test_a_stored_batch_is_whole(release):
    problem, points, totals, then = stored(release, "batch")
    assert list(then.status) == ["optimal", "optimal", "infeasible"] and "2 optimal" in repr(then)
    assert "best solution" in then[0].message and "total" in then[1].report() and then[2].certificate.shape == (1,)
    assert then[0].history["violation"][0] == then.violation[0] and len(pickle.loads(pickle.dumps(then))) == 3
    now = gpuproj.project(problem, points, lower=totals, upper=totals, x0=then)
    assert list(now.status) == list(then.status) and now.x[:2] == pytest.approx(then.x[:2], abs=1e-4)
    assert then.x[:2] == pytest.approx(np.array([[0.55, 0.45, 0], [1, 0.25, 0.25]]), abs=1e-4)


@each(WITH_BATCHES)
def test_a_stored_layer_and_its_names(release):
    torch = library("torch")
    assert_same_meaning(json.loads((release / "layer.json").read_text()), layer())
    then, points = stored(release, "layer"), torch.tensor([[1, 0.5, -1.0]], requires_grad=True)
    assert (then.on_failure, then.settings, then.last) == ("mask", {"max_iter": 500}, None)
    (x := then(points))[0, 0].backward()
    assert [*x[0].tolist(), *points.grad[0].tolist()] == pytest.approx([0.75, 0.25, 0, 0.5, -0.5, 0], abs=1e-6)
