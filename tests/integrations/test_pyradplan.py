"""pyRadPlan's own TG-119 phantom, on a coarse grid. `.ci/run` has an environment for it, since it holds NumPy back."""

import os
import re
import threading
import warnings

import numpy as np
import pytest
from support import ROOT, need_double, pyradplan, python

pytestmark = pytest.mark.filterwarnings("ignore")
rad = pyradplan()
from pyRadPlan.optimization import objectives  # noqa: E402

from gpuproj.integrations.pyradplan import LimitsNotMet  # noqa: E402


@pytest.fixture(scope="module")
def patient():
    ct, cst = rad.load_tg119()
    pln = rad.PhotonPlan(machine="Generic")
    pln.prop_stf = {"gantry_angles": [0, 72, 144, 216, 288], "couch_angles": [0] * 5, "bixel_width": 15}
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 10)}}
    stf = rad.generate_stf(ct, cst, pln)
    return ct, cst, stf, rad.calc_dose_influence(ct, cst, stf, pln), pln


def plan(patient, changes=None, **prop_opt):
    """The dose in each structure, and pyRadPlan's own value of the objective."""
    ct, cst, stf, dij, pln = patient
    cst, pln, info = cst.model_copy(deep=True), pln.model_copy(), {}
    for voi in cst.vois:
        voi.objectives = (changes or {}).get(voi.name, voi.objectives)
    pln.prop_opt = {"problem": "gpuproj", **prop_opt}
    weights = rad.fluence_optimization(ct, cst, stf, dij, pln, opt_info=info)
    on_grid = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid))
    doses = {voi.name: (dij.physical_dose.flat[0] @ weights)[voi.indices_numpy] for voi in on_grid.vois}
    value = sum(each.priority * each.compute_objective(doses[voi.name]) for voi in cst.vois for each in voi.objectives)
    assert (weights >= 0).all()
    return doses, value, info["result_info"]


def test_it_minimises_pyradplans_own_objective(patient):
    core = [
        objectives.MeanDose(priority=5),
        objectives.MeanDose(d_ref=3, f_diff="linear"),
        objectives.SquaredUnderdosing(d_min=30),
    ]
    _, value, info = plan(patient, {"Core": core})
    assert info["result"].objective == pytest.approx(value, rel=1e-5)
    assert value <= 1.002 * plan(patient, {"Core": core}, problem="nonlin_fluence", solver="scipy")[1]


@pytest.mark.parametrize(("k", "aim", "form"), [(0.2, 0, "quadratic"), (0.125, 0, "linear"), (1, 9, "quadratic")])
def test_eud_as_an_objective(patient, k, aim, form):
    changes = {"Core": [objectives.EUD(k=k, eud_ref=aim, f_diff=form, priority=20)]}
    _, value, info = plan(patient, changes)
    assert info["result"].status == "optimal" and info["result"].objective == pytest.approx(value, rel=1e-5)
    assert value <= 1.002 * plan(patient, changes, problem="nonlin_fluence", solver="scipy")[1]


def test_eud_as_a_limit(patient):
    doses = plan(patient, limits={"Core": {"max_eud": (15, 8)}, "OuterTarget": {"min_eud": [(50, -10)]}})[0]
    assert np.mean(doses["Core"] ** 8) ** (1 / 8) == pytest.approx(15, rel=1e-3)
    assert np.mean(doses["OuterTarget"] ** -10) ** -0.1 == pytest.approx(50, rel=1e-3)
    with pytest.raises(LimitsNotMet, match="cannot all be met") as error:
        plan(patient, limits={"OuterTarget": {"max_eud": (40, 2), "min_eud": (50, -10)}})
    assert error.value.structures == ["OuterTarget"]


def test_hard_limits_are_met(patient):
    target = {"min": 44, "max": 57, "min_mean": 50, "min_dvh": (48, 90)}
    limits = {"OuterTarget": target, "Core": {"max_mean": 20, "max_dvh": [(22, 20), (26, 0)]}}
    doses, *_ = plan(patient, limits=limits)
    target, core = doses["OuterTarget"], doses["Core"]
    assert target.min() >= 44 - 1e-3 and target.max() <= 57 + 1e-3 and target.mean() >= 50 - 1e-3
    assert np.mean(target >= 48 - 1e-4) >= 0.9 and np.mean(core > 22 + 1e-4) <= 0.2
    assert core.mean() <= 20 + 1e-3 and core.max() <= 26 + 1e-3


@pytest.mark.parametrize("backend", ["double", pytest.param("gpu", marks=pytest.mark.device)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_on_a_device(patient, backend, dtype):
    if backend == "double":
        need_double()
    options = {"backend": "cupy", "kernels": "library" if backend == "double" else "auto", "dtype": dtype}
    nothing = {name: [] for name in ("Core", "OuterTarget", "BODY")}
    doses, _, info = plan(patient, nothing, limits={"OuterTarget": {"min": 40, "min_dvh": (50, 90)}}, options=options)
    assert info["result"].backend == "cupy"
    assert doses["OuterTarget"].min() >= 39.99 and np.mean(doses["OuterTarget"] >= 49.99) >= 0.9


def test_limits_alone_will_do(patient):
    nothing = {name: [] for name in ("Core", "OuterTarget", "BODY")}
    assert plan(patient, nothing, limits={"OuterTarget": {"min": 50}})[0]["OuterTarget"].min() >= 50 - 1e-3


def test_an_impossible_prescription_names_its_structures(patient):
    with pytest.raises(LimitsNotMet, match="cannot all be met") as caught:
        plan(patient, limits={"OuterTarget": {"min": 50}, "Core": {"max": 0.5}, "BODY": {"max_mean": 500}})
    assert sorted(caught.value.structures) == ["Core", "OuterTarget"] and caught.value.result.status == "infeasible"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"changes": {"Core": [objectives.MaxDVH()]}}, "cannot express the objective 'Max DVH'"),
        ({"changes": {"Core": [objectives.EUD(k=3.5)]}}, "k=3.5 and eud_ref=0 is not convex"),
        ({"changes": {"Core": [objectives.EUD(k=0.5, eud_ref=9)]}}, "eud_ref=9 is not convex"),
        ({"limits": {"Core": {"max_eud": (10, 0.2)}}}, "an a of at least 1"),
        ({"changes": {"Core": [objectives.SquaredOverdosing(quantity="let_dose")]}}, "and not let_dose"),
        ({"limits": {"Heart": {"max": 1}}}, "Heart"),
        ({"limits": {"Core": {"maximum": 1}}}, "maximum"),
        ({"limits": {"Core": {"max_dvh": (10, 200)}}}, "percent"),
        ({"limts": {}}, "limts"),
    ],
)
def test_nothing_is_dropped(patient, keywords, message):
    with pytest.raises(ValueError, match=message):
        plan(patient, **keywords)


def test_objectives_see_the_first_scenario_and_limits_all(patient):
    ct, cst, stf, dij, pln = patient
    first, scenarios = dij.physical_dose.flat[0], np.empty((2, 1, 1), object)
    scenarios[0, 0, 0], scenarios[1, 0, 0] = first, first / 2
    both = ct, cst, stf, dij.model_copy(update={"physical_dose": scenarios}), pln
    _, value, info = plan(both)
    assert info["result"].objective == pytest.approx(value, rel=1e-5) and value <= 1.002 * plan(patient)[1]
    assert plan(both, limits={"OuterTarget": {"min": 30, "min_dvh": (31, 90)}})[0]["OuterTarget"].min() >= 60 - 1e-3


def test_a_plan_that_is_not_shown_to_be_the_best_warns(patient):
    with pytest.warns(RuntimeWarning, match="not shown to be the best: the gap is"):
        doses, *_ = plan(patient, max_iter=3)
    assert doses["OuterTarget"].mean() > 30
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*not shown to be the best")
        plan(patient)


def test_limits_that_cross_in_a_voxel_are_a_conflict(patient):
    with pytest.raises(LimitsNotMet, match="cannot all be met") as caught:
        plan(patient, limits={"OuterTarget": {"min": 50}, "BODY": {"max": 40}}, apply_overlap=False)
    assert sorted(caught.value.structures) == ["BODY", "OuterTarget"]


def test_the_real_patient_at_a_coarse_size(data, tmp_path):
    """Its example and its benchmark, which checks each answer."""
    run = python(ROOT / "examples" / "patient.py", data / "openkbp", "--coarse", 5, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "no medical device" in run.stdout and (tmp_path / "patient.png").stat().st_size > 10_000
    assert float(re.search(r"PTV70 +\S+ +(\S+)", run.stdout)[1]) >= 66.5
    command = ROOT / "benchmarks" / "patient.py", "--coarse", 5, "--rounds", 1, "--in-one-process"
    run = python(*command, cwd=tmp_path, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)})
    assert run.returncode == 0 and run.stdout.count("infeasible, proved") == 4, run.stdout + run.stderr


def test_the_window_sees_the_iterations_and_can_pause_and_stop(patient):
    from pyRadPlan.core import ComputeControl, StatusReport, observe_control, observe_reports

    control, seen, seen_when_resumed = ComputeControl(), [], []

    def resume():
        seen_when_resumed.append(seen[-1])
        control.resume()

    def observer(report):
        if isinstance(report, StatusReport) and "iteration" in report.data:
            seen.append(report.data["iteration"])
            if seen[-1] == 3:
                control.pause()
                threading.Timer(0.3, resume).start()
            if seen[-1] == 6:
                control.request_stop()

    with observe_control(control), observe_reports(observer):
        result = plan(patient)[2]["result"]
    assert seen_when_resumed == [3] and seen[-1] == result.iterations == 6 and "Stopped on request" in result.message
