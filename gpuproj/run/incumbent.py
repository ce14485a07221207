"""The best that has been verified so far: a solution, a bound, a certificate of infeasibility and a ray."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.methods.proof.polish import polish
from gpuproj.methods.work import WORK
from gpuproj.result import Status
from gpuproj.run.bounding import Bounding
from gpuproj.run.linearised import LinearisedBounding
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate
from gpuproj.run.verdict import Known, verdict
from gpuproj.run.verify import Assessment, Measurement, Proof, check_proof, is_ray, measure, squared_distances


class Incumbent:
    def __init__(self, prepared: Prepared, monitor: Monitor) -> None:
        self._original, self._x0, self._monitor = prepared.original, prepared.options.x0, monitor
        objective = prepared.problem.minimize
        self.sense = 1 if objective is None else objective.sense
        kind = LinearisedBounding if prepared.original.system.has_functions else Bounding
        self.bounding = None if objective is None else kind(prepared)
        self._is_best = self._is_stationary = self.is_local_optimum = False
        """The last is for a solution beside a `Quota`. Only a bound is then left to find."""
        self.has_no_minimiser = False
        self.found_by = prepared.options.method.name
        self.latest_by = ""
        """The solver that gave the latest multipliers."""
        self.restart: tuple[Any, ...] | None = None
        """That of the candidate which gave the verdict."""
        self.solution: Measurement | None = None
        self.certificate: tuple[Array, Array] | None = None
        """A point, and polished multipliers."""
        self.ray: Array | None = None
        self.estimate: Assessment | None = None
        """Of the latest point, feasible or not, as if the latest multipliers proved their bound."""
        self.point: Measurement
        self.proof: Proof | None = None
        self.is_by_tolerance = False
        """These three are the outcome, once `finish` has been called."""
        self.objective, self._work = math.inf, 0.0
        """The first is that of the solution."""
        self._recent: list[Measurement] = []
        self._in_reserve: Measurement | None = None
        """The solution from before the ray, which may be far out along it."""

    @property
    def known(self) -> Known:
        return Known(
            has_objective=self.bounding is not None, has_solution=self.solution is not None, is_best=self._is_best,
            is_stationary=self._is_stationary, has_ray=self.ray is not None, has_proof=self.proof is not None,
        )  # fmt: skip

    def update(self, candidate: Candidate, solver: str, work: float) -> Measurement | None:
        """Returns the measurement of the candidate's point, if it offers one as a solution."""
        exact, self._work = self._original.system, work
        if candidate.ray is not None and self.ray is None:
            # Each process checks only its own rows, so all have to check the very same ray.
            ray = exact.backend.same(exact.adopt(candidate.ray))
            if is_ray(self._original, ray):
                self.ray, self._in_reserve, self.solution = ray, self.solution, None
        if candidate.duals is not None and self.bounding is not None:
            self.bounding.note(candidate.duals)
            self.latest_by = solver
        if candidate.bound is not None and self.bounding is not None:
            self.bounding.check(*candidate.bound)
        if candidate.certificate is not None and self.certificate is None:
            self._polish(candidate, solver)
        if candidate.x is None or candidate.certificate is not None:
            return None
        point = measure(self._original, candidate.x)
        if self.bounding is not None:
            self._weigh(self.bounding, point, candidate.is_final)
        elif point.solves:
            self.solution = point
        if verdict(self.known):
            self.found_by, self.restart = solver, candidate.restart
        self._monitor.show(solver, point.violation, is_measured=True)
        return point

    def finish(self, ending: Status, others: Iterable[Candidate]) -> Status:
        """Settle the outcome, and return the verdict or else why the solve ended. Only then are `others` looked at."""
        self.solution, bounding = self.solution or self._in_reserve, self.bounding
        if self.solution and bounding and not (verdict(self.known) or self.is_local_optimum):
            # A limit may have come between two looks at the objective.
            for point in (measure(self._original, each.x) for each in others if each.certificate is None):
                if point.solves and (objective := bounding.guess(point).objective) < self.objective:
                    self.solution, self.objective = point, objective
        self.point = self.solution or self._without_solution(list(others))
        self.solution = self.point if self.point.solves else None
        if bounding is not None and self.proof is None and not verdict(self.known):
            if self.is_local_optimum and ending is not Status.STOPPED:
                ending = Status.FEASIBLE
            else:
                bounding.prove(bounding.guess(self.point), self._work, is_last=ending is not Status.STOPPED)
            self._find_best_of_recent(bounding, ending is Status.STALLED)
        return verdict(self.known) or ending

    def _find_best_of_recent(self, bounding: Bounding, has_stalled: bool) -> None:
        """Try the latest solutions too, since the one with the lowest objective may owe that to the tolerance."""
        points = [point for point in (self.point, *self._recent) if point.solves]
        for stalled, point in itertools.product((False, True) if has_stalled else (False,), points):
            if bounding.assess(point, stalled=stalled)[0].is_best:
                self.point, self.solution, self._is_best, self.is_by_tolerance = point, point, True, stalled
                return
        for point in points if has_stalled else ():
            if bounding.is_stationary(point, stalled=True):
                self.point, self.solution, self._is_stationary = point, point, True
                return

    def _weigh(self, bounding: Bounding, point: Measurement, is_final: bool) -> None:
        if self._original.system.may_soften:
            # The multipliers go on improving after the points have stopped.
            point = min(point, self.solution or point, key=lambda each: (not each.solves, each.value))
        guess = self.estimate = bounding.guess(point)
        before = bounding.bound
        # Also from outside the constraints, since the larger penalty that may follow spoils the multipliers.
        if (point.solves or guess.is_within_gap) and self.ray is None:
            bounding.prove(guess, max(self._work, self._monitor.iterations), is_last=is_final and point.solves)
        self._monitor.note_objective(self.sense * guess.objective, self.sense * bounding.level, guess.gap)
        if not point.solves:
            if self.solution and bounding.bound is not before:
                self._is_best = bounding.assess(self.solution)[0].is_best
            return
        self._recent = [point, *self._recent[:1]]
        if self.ray is None:
            self._is_stationary = bounding.is_stationary(point)
            if self._is_stationary:
                bounding.prove(guess, max(self._work, self._monitor.iterations), is_last=True)
            found = bounding.assess(point)[0]
            self._is_best, self.estimate = found.is_best, guess._replace(entries=found.entries)
            self.is_local_optimum = not found.is_best and (self.is_local_optimum or bounding.is_local_optimum(point))
        if self.solution is None or self._is_best or self._is_stationary or guess.objective < self.objective:
            self.solution, self.objective = point, guess.objective

    def _polish(self, candidate: Candidate, solver: str) -> None:
        exact = self._original.system
        # If x has wandered far, its size alone casts doubt on a narrow proof.
        for x in (exact.within_bounds(exact.adopt(x)) for x in (candidate.x, self._x0) if x is not None):
            if (y := polish(exact, x, exact.adopt(candidate.certificate), WORK.last_proof_steps)[0]) is not None:
                self.certificate, self.found_by = (x, y), solver
                self._monitor.log.line(f"{solver} found a certificate of infeasibility. The compromise point is next.")
                return

    def _without_solution(self, others: list[Candidate]) -> Measurement:
        """The compromise point with its proof, or else the point that is nearest to being it."""
        claims = [(each.x, each.certificate) for each in reversed(others) if each.certificate is not None]
        for x, y in claims[:1] + ([self.certificate] if self.certificate else []):
            if proof := check_proof(self._original, x, y):
                self.proof = proof
                return proof.point
        points = [measure(self._original, each.x) for each in others if each.certificate is None]
        if len(points) < 2:
            return points[0] if points else measure(self._original, self._x0)
        return min(points, key=lambda point: (not point.solves, squared_distances(self._original, point)))
