"""A planning problem for pyRadPlan, with hard limits. Importing this module registers it under the name "gpuproj".

This is research software and no medical device.
"""

import importlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import gpuproj
from gpuproj.display import notices
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require
from gpuproj.integrations.dose_rows import DoseRows, Limit
from gpuproj.objectives.power_mean import SquaredPowerMean
from gpuproj.result import Result, Status, conflicting_groups

_problems = require("pyRadPlan.optimization.problems", "pyradplan", "The planning problem for pyRadPlan")
_PlanningProblem: Any = _problems.PlanningProblem
_get_objective: Any = importlib.import_module("pyRadPlan.optimization.objectives").get_objective

_DOSE = "physical_dose"
_LIMITS = ("min", "max", "min_mean", "max_mean", "min_dvh", "max_dvh", "min_eud", "max_eud")
# Priorities are chosen by eye, so a plan within a thousandth of the best is as good as any.
_DEFAULTS: dict[str, Any] = {"gap": 1e-3, "max_iter": 2000}


class LimitsNotMet(ValueError):
    """No plan was found within the limits. `result.status` is `infeasible` if it is proved that there is none.

    Parameters
    ----------
    result
        The result of the solve, with the compromise and any proof.
    structures
        The names of the structures whose limits are in conflict.

    Examples
    --------
    >>> result = gpuproj.solve([[1], [1]], upper=[None, 20], lower=[50, None], groups=["Target", "Core"])
    >>> print(str(LimitsNotMet(result, ["Target", "Core"])).splitlines()[0])
    the limits on Target, Core cannot all be met.
    """

    def __init__(self, result: Result, structures: list[str]) -> None:
        verdict = "cannot all be met" if result.status is Status.INFEASIBLE else "were not met"
        super().__init__(f"the limits on {', '.join(structures)} {verdict}.\n{result.report()}")
        self.result, self.structures = result, structures


class LimitedPlanningProblem(_PlanningProblem):  # type: ignore[misc]
    """The plan's objectives, within hard limits. Both attributes are set through `pln.prop_opt`.

    Attributes
    ----------
    limits
        For each structure by name, some of: `min`, `max`, `min_mean` and `max_mean`, each a dose; and `min_dvh` and
        `max_dvh`, each a pair `(dose, percent)` or a list of them: at least that much of the volume gets the dose, or
        at most that much gets more. `min_eud` and `max_eud` are each a pair `(dose, a)` or a list of them, for the gEUD
        `mean(d ** a) ** (1 / a)`. That a is the reciprocal of the k in pyRadPlan's own `EUD`.
    options
        Keywords for `gpuproj.solve`.

    Examples
    --------
    >>> import pyRadPlan
    >>> pln = pyRadPlan.PhotonPlan(machine="Generic")
    >>> pln.prop_opt = {"problem": "gpuproj", "limits": {"Core": {"max": 26}}}
    >>> LimitedPlanningProblem(pln).limits
    {'Core': {'max': 26}}
    """

    name, short_name = "Objectives within hard limits, by gpuproj", "gpuproj"

    def __init__(self, pln: Any = None) -> None:
        self.limits: Mapping[str, Mapping[str, Any]] = {}
        self.options: Mapping[str, Any] = {}
        self.problem = self.short_name
        super().__init__(pln)

    def assign_properties_from_pln(self, pln: Any, warn_when_property_changed: bool = False) -> None:
        # pyRadPlan would only log a misspelt key, and plan without the limits.
        if unknown := [key for key in pln.prop_opt if not hasattr(self, key) and key != "opti_prob"]:
            raise ValueError(f"prop_opt has {unknown[0]!r}, which gpuproj's planning problem does not know")
        super().assign_properties_from_pln(pln, warn_when_property_changed)
        self.solver = None

    def _initialize(self) -> None:
        """As pyRadPlan's, but with no solver, and a plan may have limits alone."""
        self._ct: Any = self._ct.resample_to_grid(self._dij.dose_grid)
        self._cst: Any = (self._cst.apply_overlap_priorities() if self.apply_overlap else self._cst).resample_on_new_ct(
            self._ct
        )
        # pyRadPlan's own list may have turned each into the physical dose already.
        quantities = [
            _get_objective(each).quantity for voi in self._cst.vois for each in voi.objectives if _is_given(each)
        ]
        self._objective_list, _ = self._collect_objectives()
        default = self.default_quantities.get(self._stf.beams[0].radiation_mode, _DOSE)
        for quantity in {*quantities, default} - {_DOSE}:
            raise ValueError(f"gpuproj plans the physical dose, which is linear in the weights, and not {quantity}")

    def _solve(self) -> tuple[NativeArray, dict[str, Any]]:
        limits = [each for name, own in self.limits.items() for each in _limits(name, own, self._voxels_of(name))]
        objectives = [(np.flatnonzero(mask), own) for mask, own in self._objective_list if mask.any()]
        scenarios = [matrix for matrix in self._dij.physical_dose.flat if matrix is not None]
        doses = DoseRows(scenarios if limits else scenarios[:1], limits, [voxels for voxels, _ in objectives])
        # As in pyRadPlan, the objectives see the first scenario alone.
        terms = [each.priority * _term(each, doses, voxels) for voxels, own in objectives for each in own]
        settings: dict[str, Any] = (
            _DEFAULTS | {"progress": bool(self.display)} | ({"max_iter": self.max_iter} if self.max_iter else {})
        )
        self._reported = -1
        with notices.watching(self._may_go_on):
            result = gpuproj.solve(**doses.constraints(), minimize=sum(terms) or None, **settings | dict(self.options))
        if result.status not in (Status.FEASIBLE, Status.OPTIMAL):
            raise LimitsNotMet(result, doses.structures_of(conflicting_groups(result)))
        if terms and result.status is not Status.OPTIMAL:
            doubt = f"the plan meets its limits, but is not shown to be the best: the gap is {result.gap:.2g}"
            warnings.warn(f"{doubt}. {result.message}", RuntimeWarning, stacklevel=4)
        return result.x, {"num_iter": result.iterations, "result": result}

    def _may_go_on(self, iteration: int | None, objective: float) -> bool:
        """Report each new iteration to pyRadPlan's window, and honour its buttons for pause and stop."""
        if iteration is not None and iteration > self._reported:
            self._reported, figures = iteration, {} if math.isnan(objective) else {"objective": objective}
            self.report_status(message=f"iteration {iteration}", iteration=iteration, **figures)
        return bool(self.checkpoint())

    def _voxels_of(self, structure: str) -> NativeArray:
        found = [voi.indices_numpy for voi in self._cst.vois if voi.name == structure]
        if len(found) > 1:
            raise ValueError(f"there are limits on {structure!r}, but {len(found)} structures have that name")
        if not (found and found[0].size):
            present = ", ".join(voi.name for voi in self._cst.vois if voi.indices_numpy.size)
            raise ValueError(
                f"there are limits on {structure!r}, but only these have voxels on the dose grid: {present}"
            )
        return np.sort(found[0])


def _is_given(objective: Any) -> bool:
    """An imported structure has `None` or an empty list where it has no objective."""
    return objective is not None and not (isinstance(objective, list | tuple | np.ndarray) and not len(objective))


def _term(objective: Any, doses: DoseRows, voxels: NativeArray) -> Any:
    """pyRadPlan's squares are means, with no half."""
    kind, dose, weight = objective.name, doses.of(voxels), 2 / voxels.size
    if kind == "Squared Deviation":
        return gpuproj.Squares(dose, objective.d_ref, weights=weight)
    if kind == "Squared Overdosing":
        return gpuproj.Squares(dose, upper=objective.d_max, weights=weight)
    if kind == "Squared Underdosing":
        return gpuproj.Squares(dose, lower=objective.d_min, weights=weight)
    if kind == "Squared Mimicking":
        return gpuproj.Squares(dose, objective._image_reference("d_ref", np.zeros(voxels.size)), weights=weight)
    if kind == "Mean Dose" or (kind == "EUD" and objective.k == 1):
        mean, aim = doses.mean_of(voxels), objective.eud_ref if kind == "EUD" else objective.d_ref
        return gpuproj.Norm(mean, aim) if objective.f_diff == "linear" else gpuproj.Squares(mean, aim, weights=2)
    if kind == "EUD":
        if objective.eud_ref or not 0 < objective.k < 1:
            raise ValueError(
                f"the objective 'EUD' with k={objective.k:g} and eud_ref={objective.eud_ref:g} is not convex. It is so "
                "with k=1, or with 0 < k < 1 and eud_ref=0. State it as the limit min_eud or max_eud, with a = 1 / k"
            )
        return (gpuproj.PowerMean if objective.f_diff == "linear" else SquaredPowerMean)(dose, 1 / objective.k)
    raise ValueError(f"gpuproj cannot express the objective {kind!r}. Remove it, or state it as a hard limit")


def _limits(structure: str, limits: Mapping[str, Any], voxels: NativeArray) -> Iterator[Limit]:
    for kind, value in limits.items():
        name = f"{structure} {kind}"
        if kind not in _LIMITS:
            raise ValueError(f"{structure} has the limit {kind!r}, which is none of {', '.join(_LIMITS)}")
        if kind.endswith("eud"):
            yield from _eud_limits(structure, kind, value, voxels)
            continue
        if not kind.endswith("dvh"):
            yield Limit(structure, kind, voxels, checks.real_number(name, value, closed=True))
            continue
        pairs = np.atleast_2d(checks.real_array(name, value))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not ((pairs >= 0).all() and (pairs[:, 1] <= 100).all()):
            raise ValueError(f"{name} must be (dose, percent from 0 to 100), or a list of such pairs, not {value!r}")
        for level, percent in pairs.tolist():
            yield Limit(structure, kind, voxels, level, (100 - percent if kind == "min_dvh" else percent) / 100)


def _eud_limits(structure: str, kind: str, value: Any, voxels: NativeArray) -> Iterator[Limit]:
    pairs, rule = (
        np.atleast_2d(checks.real_array(f"{structure} {kind}", value)),
        "at most" if kind == "min_eud" else "at least",
    )
    if pairs.shape[1:] != (2,) or not all(dose >= 0 and (a <= 1 if kind == "min_eud" else a >= 1) for dose, a in pairs):
        raise ValueError(
            f"{structure} {kind} must be (dose, a) with an a of {rule} 1, or a list of such pairs, not {value!r}"
        )
    for level, exponent in pairs.tolist():
        yield Limit(structure, kind, voxels, level, exponent=exponent)


_problems.register_problem(LimitedPlanningProblem)
