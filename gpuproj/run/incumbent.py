"""The best that has been verified so far: a solution, a bound, a certificate of infeasibility and a ray."""

import itertools
import math
from collections.abc import Iterable

from gpuproj.helpers.arrays import Array
from gpuproj.methods.proof.polish import polish
from gpuproj.methods.work import WORK
from gpuproj.result import Status
from gpuproj.run.bounding import Bounding
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate
from gpuproj.run.verify import Assessment, Measurement, Proof, check_proof, is_ray, measure, squared_distances


class Incumbent:
    def __init__(self, prepared: Prepared, monitor: Monitor) -> None:
        self._original, self._x0, self._monitor = prepared.original, prepared.options.x0, monitor
        objective = prepared.problem.minimize
        self.sense = 1 if objective is None else objective.sense
        self.bounding = None if objective is None else Bounding(prepared)
        self.verdict: Status | None = None
        """One that ends the solve. A certificate does not, since the compromise point is still to be found."""
        self.is_local_optimum = False
        """Beside a `Quota`. Only a bound is then left to find."""
        self.found_by = prepared.options.method.name
        self.latest_by = ""
        """The solver that gave the latest multipliers."""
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
            self.solution, self.verdict = point, Status.FEASIBLE
        self.found_by = solver if self.verdict else self.found_by
        self._monitor.show(solver, point.violation, is_measured=True)
        return point

    def finish(self, status: Status, others: Iterable[Candidate]) -> Status:
        """Settle the outcome of a solve that ended so. `others` is looked at only if there is no verdict."""
        self.solution = self.solution or self._in_reserve
        if self.solution and self.bounding and not (self.verdict or self.ray is not None or self.is_local_optimum):
            # A limit may have come between two looks at the objective.
            for point in (measure(self._original, each.x) for each in others if each.certificate is None):
                if point.solves and (objective := self.bounding.guess(point).objective) < self.objective:
                    self.solution, self.objective = point, objective
        self.point = self.solution or self._without_solution(list(others))
        if self.ray is not None and self.point.solves:
            return Status.UNBOUNDED
        if self.bounding is None or self.proof is not None or status is Status.OPTIMAL:
            return status
        if self.is_local_optimum and status is not Status.STOPPED:
            status = Status.FEASIBLE
        else:
            self.bounding.prove(self.bounding.guess(self.point), self._work, is_last=status is not Status.STOPPED)
        # The lowest objective may have been bought with the tolerance, and a later point be the one to fit the bound.
        points = [point for point in (self.point, *self._recent) if point.solves]
        for stalled, point in itertools.product((False, True) if status is Status.STALLED else (False,), points):
            if self.bounding.assess(point, stalled=stalled)[0].is_best:
                self.point, self.is_by_tolerance = point, stalled
                return Status.OPTIMAL
        return status

    def _weigh(self, bounding: Bounding, point: Measurement, is_final: bool) -> None:
        guess = self.estimate = bounding.guess(point)
        before = bounding.bound
        # Also from outside the constraints, since the larger penalty that may follow spoils the multipliers.
        if (point.solves or guess.is_within_gap) and self.ray is None:
            bounding.prove(guess, max(self._work, self._monitor.iterations), is_last=is_final and point.solves)
        self._monitor.note_objective(self.sense * guess.objective, self.sense * bounding.level, guess.gap)
        if not point.solves:
            if self.solution and bounding.bound is not before and bounding.assess(self.solution)[0].is_best:
                self.verdict = Status.OPTIMAL
            return
        self._recent = [point, *self._recent[:1]]
        if self.ray is not None:
            self.verdict = Status.UNBOUNDED
        elif (found := bounding.assess(point)[0]).is_best:
            self.verdict = Status.OPTIMAL
        else:
            self.estimate = guess._replace(entries=found.entries)
            self.is_local_optimum = self.is_local_optimum or bounding.is_local_optimum(point)
        if self.solution is None or self.verdict is Status.OPTIMAL or guess.objective < self.objective:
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
