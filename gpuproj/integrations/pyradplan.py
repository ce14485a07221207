"""A planning problem for pyRadPlan, with hard limits. Importing this module registers it under the name "gpuproj".

This is research software and no medical device.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require
from gpuproj.result import Result, Status, conflicting_groups

_problems = require("pyRadPlan.optimization.problems", "pyradplan", "The planning problem for pyRadPlan")
_PlanningProblem: Any = _problems.PlanningProblem

_LIMITS = ("min", "max", "min_mean", "max_mean", "min_dvh", "max_dvh")
# Priorities are chosen by eye, so a plan within a thousandth of the best is as good as any.
_DEFAULTS: dict[str, Any] = {"gap": 1e-3, "max_iter": 2000}


class LimitsNotMet(ValueError):
    """No plan was found within the limits. `result.status` is `infeasible` if it is proved that there is none."""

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
        at most that much gets more.
    options
        Keywords for `gpuproj.solve`.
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
        self._objective_list, quantities = self._collect_objectives()
        for quantity in {*quantities, self.default_quantities[self._stf.beams[0].radiation_mode]} - {"physical_dose"}:
            raise ValueError(f"gpuproj plans the physical dose, which is linear in the weights, and not {quantity}")

    def _solve(self) -> tuple[NativeArray, dict[str, Any]]:
        voxels = {voi.name: np.sort(voi.indices_numpy) for voi in self._cst.vois}
        terms, rows, quotas = list[Any](), list[Any](), list[Any]()
        for dose in (scipy.sparse.csr_array(matrix) for matrix in self._dij.physical_dose.flat if matrix is not None):
            for mask, objectives in self._objective_list:
                terms += [each.priority * _term(each, dose[mask]) for each in objectives if mask.any()]
            for structure, limits in self.limits.items():
                if not len(voxels.get(structure, ())):
                    present = ", ".join(name for name, indices in voxels.items() if indices.size)
                    raise ValueError(
                        f"there are limits on {structure!r}, but only these have voxels on the dose grid: {present}"
                    )
                for limit in _limits(structure, limits, dose[voxels[structure]]):
                    (quotas if isinstance(limit, gpuproj.Quota) else rows).append(limit)
        blocks, lows, highs, names = zip((scipy.sparse.csr_array((0, dose.shape[1])), 0, 0, ""), *rows, strict=True)
        lower, upper, groups = (
            np.repeat(values, [block.shape[0] for block in blocks]) for values in (lows, highs, names)
        )
        settings: dict[str, Any] = (
            _DEFAULTS | {"progress": bool(self.display)} | ({"max_iter": self.max_iter} if self.max_iter else {})
        )
        settings |= self.options
        result = gpuproj.solve(
            scipy.sparse.vstack(blocks, format="csr"), upper, lower=lower, bounds=(0, None), groups=groups,
            constraints=quotas, minimize=sum(terms) or None, **settings,
        )  # fmt: skip
        if result.status not in (Status.FEASIBLE, Status.OPTIMAL):
            raise LimitsNotMet(
                result, list(dict.fromkeys(group.rpartition(" ")[0] for group in conflicting_groups(result)))
            )
        return result.x, {"num_iter": result.iterations, "result": result}


def _term(objective: Any, dose: NativeArray) -> Any:
    """pyRadPlan's squares are means, with no half."""
    kind, weight = objective.name, 2 / dose.shape[0]
    if kind == "Squared Deviation":
        return gpuproj.Squares(dose, objective.d_ref, weights=weight)
    if kind == "Squared Overdosing":
        return gpuproj.Squares(dose, upper=objective.d_max, weights=weight)
    if kind == "Squared Underdosing":
        return gpuproj.Squares(dose, lower=objective.d_min, weights=weight)
    if kind == "Squared Mimicking":
        return gpuproj.Squares(dose, objective._image_reference("d_ref", np.zeros(dose.shape[0])), weights=weight)
    if kind == "Mean Dose":
        mean = _mean(dose)
        return (
            gpuproj.Norm(mean, objective.d_ref)
            if objective.f_diff == "linear"
            else gpuproj.Squares(mean, objective.d_ref, weights=2)
        )
    raise ValueError(f"gpuproj cannot express the objective {kind!r}. Remove it, or state it as a hard limit")


def _mean(dose: NativeArray) -> NativeArray:
    return scipy.sparse.csr_array(dose.mean(axis=0, dtype=float)[None, :])


def _limits(structure: str, limits: Mapping[str, Any], dose: NativeArray) -> Iterator[Any]:
    """Rows with their sides and their group, and quotas."""
    for kind, value in limits.items():
        name, is_least = f"{structure} {kind}", kind.startswith("min")
        if kind not in _LIMITS:
            raise ValueError(f"{structure} has the limit {kind!r}, which is none of {', '.join(_LIMITS)}")
        if not kind.endswith("dvh"):
            level = checks.real_number(name, value, closed=True)
            yield (
                _mean(dose) if kind.endswith("mean") else dose,
                level if is_least else -np.inf,
                np.inf if is_least else level,
                name,
            )
            continue
        pairs = np.atleast_2d(checks.real_array(name, value))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not ((pairs >= 0).all() and (pairs[:, 1] <= 100).all()):
            raise ValueError(f"{name} must be (dose, percent from 0 to 100), or a list of such pairs, not {value!r}")
        for level, percent in pairs.tolist():
            side = {"lower" if is_least else "upper": level}
            yield gpuproj.Quota(dose, (100 - percent if is_least else percent) / 100, **side, name=name)


_problems.register_problem(LimitedPlanningProblem)
