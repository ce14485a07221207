"""The layer's gradients, against finite differences and a dense solve of the optimality conditions."""

import copy
import os
import pickle
import tracemalloc
from collections import Counter

import numpy as np
import projections
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from support import INF, library

import gpuproj
from gpuproj import Problem, generators

torch = library("torch")
from gpuproj.integrations import torch as adapter  # noqa: E402
from gpuproj.integrations.torch import Projection, ProjectionFailed  # noqa: E402

SIMPLEX = Problem([[1, 1, 1]], 1, lower=1, bounds=(0, None))


def tensor(values, dtype=torch.float64):
    return torch.tensor(np.asarray(values), dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("seed", range(4))
def test_gradcheck(seed):
    """Three equations of rank two, and a row that is there twice. Their sides move together, or none would be met."""
    random = np.random.default_rng(seed)
    rows, inside = random.normal(size=(5, 5)), random.uniform(-0.5, 0.5, 5)
    mixing = torch.tensor(np.vstack([np.eye(5), [[1, -2, 0, 0, 0], [0, 0, 3, 0, 0]]]))
    A, has_room = mixing.numpy() @ rows, np.array([0, 0, 1, 1, 1.0])
    layer = Projection(Problem(scipy.sparse.csr_array(A) if seed % 2 else A), tol=1e-12, gap=1e-11)

    def projected(points, sides, below, above, low, high):
        lower, upper = ((sides + torch.tensor(has_room) * room) @ mixing.T for room in (-below, above))
        return layer(points, lower=lower, upper=upper, bounds=(low, high))

    inputs = 2 * random.normal(size=(2, 5)), rows @ inside, *random.uniform(0.3, 1, (2, 2, 5)), -0.7, np.full(5, 0.8)
    assert torch.autograd.gradcheck(projected, tuple(map(tensor, inputs)), eps=1e-5, atol=1e-5, fast_mode=seed > 0)
    assert (layer.last.multipliers[:, 2:5] != 0).any()


def test_the_pull_back_on_every_backend(engine):
    """Against a dense solve, with the active set read off the point."""
    from gpuproj.project import gradients_of
    from gpuproj.run.batch.inputs import Given, read_batch

    random = np.random.default_rng(1)
    A, (points, incoming) = random.normal(size=(6, 8)), 2 * random.normal(size=(2, 4, 8))
    problem = Problem(engine.put(scipy.sparse.csr_array(A)), [0, 1, 1, 1, 1, 1], lower=[0, *[-INF] * 5], bounds=(-1, 1))
    settings = {"tol": 1e-9, "gap": 1e-8, "kernels": engine.kernels}
    batch = gpuproj.project(problem, engine.put(points), **settings)
    given = read_batch(problem, Given(engine.put(points)))
    found, _ = gradients_of(given, batch.x, batch.multipliers, engine.put(incoming), **settings)
    of_points, lower, upper, low, high, _ = map(engine.get, found)
    for k, x in enumerate(engine.get(batch.x)):
        is_active = np.append(A @ x >= [-1e-7, *[1 - 1e-7] * 5], abs(x) >= 1 - 1e-7)
        normals, expected = np.vstack([A, np.eye(8)])[is_active], np.zeros(14)
        expected[is_active] = np.linalg.lstsq(normals.T, incoming[k], rcond=None)[0]
        assert of_points[k] == pytest.approx(incoming[k] - expected[is_active] @ normals, abs=1e-6)
        assert np.append(lower[k] + upper[k], low[k] + high[k]) == pytest.approx(expected, abs=1e-6)
        assert not (lower[k, 1:].any() or low[k, x > 0].any() or high[k, x < 0].any())


def test_redundant_rows_get_the_gradients_of_least_norm():
    upper = tensor([1, 1])
    Projection(Problem([[1, 0], [1, 0]]))(tensor([3, 0]), upper=upper)[0].backward()
    assert upper.grad.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_leading_axes_and_types(dtype):
    points, totals = tensor(np.tile([1, 0.5, -1], (2, 4, 1)), dtype), tensor([[[1]], [[2]]], dtype)
    x = (layer := Projection(SIMPLEX))(points, lower=totals, upper=totals)
    assert (x.shape, x.dtype, len(layer.last)) == (points.shape, dtype, 8)
    assert x[:, 3].flatten().tolist() == pytest.approx([0.75, 0.25, 0, 1.25, 0.75, 0], abs=1e-7)
    x.mul_(2)[..., 0].sum().backward()
    assert points.grad[1, 2].tolist() == pytest.approx([1, -1, 0], abs=1e-6) and points.grad.dtype == dtype
    assert totals.grad.flatten().tolist() == pytest.approx([4, 4])
    with torch.no_grad():
        assert not layer(points[0, 0]).requires_grad and layer(points[:0]).shape == (0, 4, 3)


def test_redundant_equations_with_sides_in_float32():
    sides = torch.tensor([0.1, 0.7, 0.8])
    x = Projection(Problem([[1, 0, 0], [0, 1, 0], [1, 1, 0]]))(torch.ones(3), lower=sides, upper=sides)
    assert x.tolist() == pytest.approx([0.1, 0.7, 1], abs=1e-6)


def test_in_a_model_that_is_compiled_copied_and_stored():
    torch.manual_seed(0)
    model, features = torch.nn.Sequential(torch.nn.Linear(2, 3), Projection(SIMPLEX)), torch.randn(5, 2)

    def gradient(own, run=None):
        own.zero_grad()
        (run or own)(features)[:, 0].sum().backward()
        return own[0].weight.grad.clone()

    expected, fresh = gradient(model), torch.nn.Sequential(torch.nn.Linear(2, 3), Projection(SIMPLEX))
    fresh.load_state_dict(model.state_dict())
    assert expected.abs().sum() > 0.1
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other[1].last is None and torch.allclose(gradient(other), expected)
    assert torch.allclose(gradient(model, torch.compile(model, backend="aot_eager", fullgraph=True)), expected)


def test_an_item_that_fails():
    points, totals = tensor(np.ones((2, 2, 3))), tensor([[[1], [1]], [[-1], [1]]])
    with pytest.raises(ProjectionFailed, match=r"item \(1, 0\) is infeasible") as caught:
        Projection(SIMPLEX)(points, lower=totals, upper=totals)
    assert caught.value.item == 2 and caught.value.batch[2].certificate is not None
    x = (layer := Projection(SIMPLEX, on_failure="mask"))(points, lower=totals, upper=totals)
    x[..., 0].sum().backward()
    assert layer.last.success.tolist() == [True, True, False, True] and x[1, 0].tolist() == [0, 0, 0]
    assert totals.grad.flatten().tolist() == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3]) and not points.grad[1, 0].any()


def test_an_overflow_in_the_gradient_is_passed_on():
    points = tensor(np.ones((2, 3)))
    Projection(SIMPLEX)(points).backward(torch.tensor([[INF, 0, 0], [1e-30, 0, 0]], dtype=torch.float64))
    assert points.grad[0].isnan().all() and (3e30 * points.grad[1]).tolist() == pytest.approx([2, -1, -1])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: Projection(Problem(tensor([[1, 1]]), 1)), "problem's A requires a gradient"),
        (lambda: Projection(Problem(gpuproj.SharedMatrix(tensor([[1, 1]])), 1)), "problem's A requires a gradient"),
        (lambda: Projection(SIMPLEX.replace(upper=tensor([1]))), "upper requires a gradient.*pass it to the layer"),
        (lambda: Projection(Problem([[1]], bounds=(0, tensor([1])))), "bounds requires a gradient"),
        (lambda: Projection(Problem([[1]], constraints=[gpuproj.Quota([[1]], 0.5, upper=1)])), "not for Quota"),
        (lambda: Projection(SIMPLEX.replace(minimize=gpuproj.Distance())), "minimize"),
        (lambda: Projection(SIMPLEX, on_failure="skip"), "on_failure"),
        (lambda: Projection(SIMPLEX, tolerance=1), "no setting 'tolerance'"),
        (lambda: Projection(SIMPLEX)(torch.ones(2, 4)), r"\(\.\.\., 3\), not \(2, 4\)"),
        (lambda: Projection(SIMPLEX)(torch.ones(3, dtype=int)), "tensor of floats"),
        (lambda: Projection(SIMPLEX)(torch.ones(2, 3), upper=torch.ones(3, 1)), r"upper must .*\(2, 1\), not \(3, 1\)"),
        (lambda: Projection(SIMPLEX)(torch.tensor([[0, 0, 0], [0, np.nan, 0]])), "item 1"),
    ],
)
def test_what_is_refused(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()


def test_a_second_derivative_is_refused():
    points = tensor([1, 0.5, 0.2])
    (first,) = torch.autograd.grad(Projection(SIMPLEX)(points).square().sum(), points, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first[0].backward()


def test_both_passes_run_on_pytorchs_stream(double, monkeypatch):
    monkeypatch.setattr("gpuproj.integrations.torch._current_stream", lambda _: (0, 1234))
    # PyTorch cannot take the double's arrays.
    monkeypatch.setattr("gpuproj.integrations.torch_operators.as_given", lambda array, _: torch.tensor(array.get()))
    points = tensor([[1, 0.5, -1]])
    Projection(SIMPLEX, backend="cupy", kernels="library")(points)[0, 0].backward()
    assert points.grad[0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-6)
    assert {stream.ptr for stream in double.ledger.streams} == {1234}


@pytest.mark.device
def test_cuda_tensors_stay_on_their_device_and_stream():
    with torch.cuda.stream(torch.cuda.Stream()):
        points = torch.tensor([[1, 0.5, -1]], device="cuda", requires_grad=True)
        x = (layer := Projection(SIMPLEX))(points)
        x[0, 0].backward()
        assert x.is_cuda and layer.last[0].backend == "cupy"
        assert points.grad[0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-6)


def test_memory_goes_with_the_entries_and_the_batch_and_not_the_steps():
    problem, peaks = generators.tomography(24, 10), []
    for steps in (20, 20, 120):
        layer, points = Projection(problem, max_iter=steps, on_failure="mask"), tensor(np.zeros((4, 576)))
        tracemalloc.start()
        layer(points).sum().backward()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] <= 1.2 * peaks[1] and peaks[2] <= 4 * 600 * sum(problem.shape)


def jacobian(layer, point, **sides):
    return torch.autograd.functional.jacobian(lambda each: layer(each, **sides), tensor(point)).numpy()


@pytest.mark.parametrize("part", range(2))
def test_hunt_for_wrong_gradients(part):
    """Wherever the exact one-sided derivatives agree. The long hunt: GPUPROJ_HUNT=5000 pytest -k hunt_for_wrong -rP"""
    counts, worst, seeds = Counter(), 0.0, range(part, int(os.environ.get("GPUPROJ_HUNT", "120")), 2)
    for seed in seeds:
        case, random = projections.case(seed), np.random.default_rng(seed)
        exact, layer = projections.nearest(case), Projection(case.problem(), on_failure="mask")
        point, (direction, incoming) = (
            torch.tensor(case.point, requires_grad=True),
            random.normal(size=(2, case.low.size)),
        )
        limits = {name: tensor(getattr(case, name), point.dtype) for name in projections.LIMITS}
        x = layer(point, lower=limits["lower"], upper=limits["upper"], bounds=(limits["low"], limits["high"]))
        x.backward(torch.tensor(incoming, dtype=point.dtype))
        if exact is None or not layer.last.success[0]:
            assert not layer.last.success[0] and not point.grad.any(), case.name
            counts["infeasible" if exact is None and layer.last.status[0] == "infeasible" else "undecided"] += 1
            continue
        x, (gap, tol) = layer.last.x[0].numpy(), (1e-8, 1e-9) if point.dtype == torch.float64 else (1e-6, 1e-6)
        worst = max(worst, abs(x - exact.astype(float)).max() / max(gap * abs(x).max(), tol))
        assert worst <= 10, case.name
        if (expected := projections.derivative(case, exact, direction * np.isfinite(case.point))) is not None:
            assert point.grad.numpy() @ direction == pytest.approx(expected @ incoming, abs=1e-4), case.name
            counts["gradients for the point"] += 1
        moves = projections.one_limit(random, case)
        if (expected := projections.derivative_by_limits(case, exact, moves)) is not None:
            found = sum(limits[name].grad.numpy() @ moves[name] for name in moves)
            assert found == pytest.approx(expected @ incoming, abs=1e-4), case.name
            counts["gradients for a limit"] += 1
    print(dict(counts), f"the worst entry is off by {worst:.2g} δ")
    assert counts["undecided"] <= 0.01 * len(seeds)
    assert min(counts["gradients for the point"], counts["gradients for a limit"]) >= 0.45 * len(seeds)


def test_small_entries_beside_ones_whose_rounding_exceeds_the_tolerance():
    """An order with no bounds follows its masks. Its gradient is the mean over each run of equal entries."""
    random = np.random.default_rng(0)
    scores, incoming = random.normal(size=(2, 12, 40))
    points = tensor(np.where(random.random(scores.shape) < 0.1, -1e9, scores))
    Projection(Problem(np.diff(np.eye(40), axis=0), lower=0))(points).backward(torch.tensor(incoming))
    for point, own, found in zip(points.detach().numpy(), incoming, points.grad.numpy(), strict=True):
        runs = np.split(own, scipy.optimize.isotonic_regression(point).blocks[1:-1])
        assert found == pytest.approx(np.concatenate([np.full(run.size, run.mean()) for run in runs]), abs=1e-5)


def test_a_tight_constraint_counts_whatever_its_multiplier():
    assert jacobian(Projection(Problem([[1, 1]], 1, bounds=(0, 1))), [3, 0]) == pytest.approx(
        np.zeros((2, 2)), abs=1e-6
    )
    both_ways, b = Projection(Problem([[1, 1], [-1, -1]])), tensor(1)
    assert jacobian(both_ways, [0.25, 0.75], upper=[1, -1]) == pytest.approx(np.eye(2) - 0.5, abs=1e-6)
    both_ways(tensor([0.25, 0.75]), upper=torch.stack([b, -b]))[0].backward()
    assert b.grad.item() == pytest.approx(0.5)


@pytest.mark.parametrize(("point", "of_upper"), [(-2, 0), (2, 1), (0, 0.5), (-INF, 0)])
def test_equal_sides_share_by_the_multiplier(point, of_upper):
    low, high, lower, upper = (tensor([0]) for _ in range(4))
    Projection(Problem(np.zeros((0, 1))))(tensor([point]), bounds=(low, high)).backward()
    assert (low.grad.item(), high.grad.item()) == pytest.approx((1 - of_upper, of_upper))
    Projection(Problem([[2]]))(tensor([max(point, -2)]), lower=lower, upper=upper).backward()
    assert (lower.grad.item(), upper.grad.item()) == pytest.approx(((1 - of_upper) / 2, of_upper / 2))


def test_a_masked_entry_goes_to_its_bound():
    point, low = tensor([0.5, -INF, 0.25]), tensor([0, 0.125, 0])
    x = Projection(SIMPLEX)(point, bounds=(low, None))
    x[0].backward()
    assert x.tolist() == pytest.approx([0.5625, 0.125, 0.3125])
    assert [*point.grad.tolist(), *low.grad.tolist()] == pytest.approx([0.5, 0, -0.5, 0, -0.5, 0], abs=1e-7)


def test_under_autocast_the_output_is_float32():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(2, 3), Projection(SIMPLEX))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        x = model(torch.randn(9, 2))
    x[:, 0].sum().backward()
    assert x.dtype == torch.float32 and abs(x.sum(dim=1) - 1).max() <= 2e-7 and model[0].weight.grad.any()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_changes_in_place_between_the_passes(form):
    A, upper = np.array([[1.0, 1]]), np.array([1.0])
    layer, point = Projection(Problem(form(A) if form is not np.array else A)), tensor([3, 1])
    x = layer(point, upper=upper)
    upper += 9
    x[0].backward(retain_graph=True)
    assert point.grad.tolist() == pytest.approx([0.5, -0.5])
    (layer.problem.A.data if form is scipy.sparse.csr_array else A[0])[1] = 3
    layer(point)
    with pytest.raises(RuntimeError, match="A was changed in place"):
        x[0].backward()


def test_a_fault_in_one_item_is_masked():
    points, totals = tensor([[1, 0.5, 0], [np.nan, 0, 0], [1, 0.5, 0], [1, 0.5, 0]]), tensor([[1], [1], [np.nan], [1]])
    lower = totals + torch.tensor([[0], [0], [0], [1]])
    x = (layer := Projection(SIMPLEX, on_failure="mask"))(points, lower=lower, upper=totals)
    x[:, 0].sum().backward()
    assert list(layer.last.status) == ["optimal", "stalled", "stalled", "infeasible"] and x.isfinite().all()
    assert "NaN" in layer.last[1].message and x[0].tolist() == pytest.approx([0.75, 0.25, 0])
    assert totals.grad.flatten().tolist() == pytest.approx([0.5, 0, 0, 0]) and not points.grad[1:].any()
    with pytest.raises(ProjectionFailed, match=r"item 1 is infeasible.* lower exceeds upper at row 0"):
        Projection(SIMPLEX)(points[[0, 3]], lower=lower[[0, 3]], upper=totals[[0, 3]])


def test_it_reads_its_arguments_as_project_does():
    pandas = library("pandas")
    layer = Projection(Problem(pandas.DataFrame(np.eye(2), index=["a", "b"], columns=["u", "v"])))
    assert layer(tensor([5, 5]), upper=pandas.Series({"b": 2, "a": 1})).tolist() == pytest.approx([1, 2])
    assert layer(tensor([5, 5]), bounds=(None, pandas.Series({"v": 2, "u": 1}))).tolist() == [1, 2]
    assert layer(tensor([5, 5]), upper=[1, None]).tolist() == pytest.approx([1, 5])
    with pytest.raises(ValueError, match="same labels in different orders"):
        series = pandas.Series({"a": 0, "b": 1})
        Projection(Problem(np.eye(2)))(tensor([5, 5]), lower=series, upper=series[::-1])
    point, upper = tensor([5, 5]), tensor([[[1, 9]], [[9, 9]], [[2, 3]]])
    (x := layer(point, upper=upper)).sum().backward()
    assert x.shape == (3, 1, 2) and point.grad.tolist() == pytest.approx([1, 2])
    assert upper.grad.flatten().tolist() == pytest.approx([1, 0, 0, 0, 1, 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_problem_in_float32_is_only_that_exact(dtype):
    totals = np.float32([0.1, 0.9, 0.3, 0.7])
    transport = Projection(Problem(projections.margins(2, 2), totals, lower=totals, bounds=(0, None)))
    point = tensor([0.05, 0.05, 0.25, 0.65], dtype)
    (x := transport(point))[0].backward()
    assert x.tolist() == pytest.approx(point.tolist(), abs=1e-6)
    assert point.grad.tolist() == pytest.approx([0.25, -0.25, -0.25, 0.25], abs=1e-5)
    for sides in ({"lower": [1, 3], "upper": [1, 3]}, {"lower": [1, -INF], "upper": [INF, 3]}):
        rows, point = Projection(Problem(np.float32([[0.1, 0.3], [0.3, 0.9]]), **sides)), tensor([0, 0], dtype)
        (x := rows(point))[0].backward()
        assert [*x.tolist(), *point.grad.tolist()] == pytest.approx([1, 3, 0.9, -0.3], abs=1e-5)
    capped = Projection(Problem(np.ones((1, 10)), 7, lower=7, bounds=(0, np.float32(0.7))))
    assert capped(tensor(np.arange(10), dtype)).tolist() == pytest.approx([0.7] * 10, abs=1e-6)


def test_consistent_data_in_float32_still_gets_all_digits():
    A, points = np.random.default_rng(0).normal(size=(2, 20, 30))
    batch_of = [Projection(Problem(A.astype(np.float32).astype(dtype), 0.5)) for dtype in (np.float32, float)]
    assert torch.allclose(*(layer(tensor(points)) for layer in batch_of), rtol=0, atol=1e-8)


def test_a_device_with_no_float64_gets_float32(monkeypatch):
    moves = []

    def to(self, target, **keywords):
        moves.append((self.dtype, target))
        return self if target == "mps:0" else torch._C.TensorBase.to(self, target, **keywords)

    monkeypatch.setattr(torch.Tensor, "to", to)
    assert adapter.to_tensor(np.ones(2), "mps:0").tolist() == [1, 1] and moves[-1] == (torch.float32, "mps:0")
    assert adapter.to_tensor(np.ones(2, bool), "mps:0").dtype == torch.bool
    assert adapter.to_tensor(np.ones(2), "cpu").dtype == torch.float64
