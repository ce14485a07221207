"""Inner solves on a related problem: for a ray, and for a certificate that the main run could not give."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.system import System
from gpuproj.run.formulation import Formulation
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared, prepare_original
from gpuproj.run.scaling import scaled
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.solvers.iterative import Iterative
from gpuproj.run.verify import is_ray, recession_cone

# The entries of a direction below one of these parts of the largest may be noise.
_NOISE_LEVELS = (0.0, 1e-8)
# A look at a direction costs about three steps.
_STEPS_BETWEEN_LOOKS = 10


class _Inner(Solver):
    def __init__(self, prepared: Prepared, monitor: Monitor, x: Array) -> None:
        self.name, self._prepared, self._monitor, self._x = prepared.options.method.name, prepared, monitor, x

    def _solve(self, system: System, x: Array, iterations: float) -> Iterative:
        """Until it meets its tolerance, can get no further, or has a point that will do."""
        monitor = self._monitor.aside(iterations)
        solver = Iterative(self._prepared, Formulation(system, system), monitor, x)
        while not (solver.is_finished or solver.meets_target or monitor.limit_reached()):
            solver.advance(max(_STEPS_BETWEEN_LOOKS, solver.work / 4))
            if self._will_do(solver.x):
                break
        return solver

    def _will_do(self, x: Array) -> bool:
        return False


class RaySearch(_Inner):
    """Projects a direction onto the recession cone."""

    def __init__(self, prepared: Prepared, monitor: Monitor, direction: Array, units: Array | None) -> None:
        super().__init__(prepared, monitor, direction)
        self._units = units

    def _will_do(self, x: Array) -> bool:
        return is_ray(self._prepared.original, self._restore(x))

    def advance(self, budget: float) -> Candidate:
        original, self.is_finished = self._prepared.original, True
        whole = Formulation(original.system, original.system)
        whole, ray = scaled(self._prepared.problem, whole, original.system.adopt(self._x), self._units)
        exact, restore, xp, cone = whole.system, whole.restore, whole.system.xp, recession_cone(whole.system)
        self._restore: Callable[[Array], Array] = restore
        narrowed = tuple(each.narrowed() for each in cone.all_sets)
        for level in _NOISE_LEVELS:
            top = float(xp.max(xp.abs(ray)))
            if not (0 < top < math.inf and sum(float(term.far_slope(ray / top)[0]) for term in exact.terms) < 0):
                break
            # What counts as noise stays at zero, and the rest is moved onto the cone.
            noise = xp.abs(ray) < level * top
            held = replace(cone, low=xp.where(noise, 0.0, cone.low), high=xp.where(noise, 0.0, cone.high), bounded=True)
            ray = held.within_bounds(ray / top)
            for convex in dict.fromkeys((held.convex, narrowed)):
                if not is_ray(original, restore(ray)):
                    ray = self._solve(replace(held, convex=convex), ray, budget // len(_NOISE_LEVELS)).x
            if is_ray(original, found := restore(ray)):
                # A power of two rounds nothing.
                return Candidate(ray=found * math.ldexp(1.0, 1 - math.frexp(float(xp.max(xp.abs(found))))[1]))
        return Candidate()


class CertificateSearch(_Inner):
    """A certificate needs more digits than float32 has, and convex sets alone. This also finds the compromise point."""

    _found = Candidate()

    def advance(self, budget: float) -> Candidate:
        prepared, system, self.is_finished = self._prepared, self._prepared.original.system, True
        # The answer so far is worth more than a proof. Among ranks, though, a failure has to be shared.
        with contextlib.suppress(MemoryError) if prepared.backends.ranks.size == 1 else contextlib.nullcontext():
            if system.backend is not prepared.backends.search:
                system = prepare_original(prepared.problem, prepared.backends.search, system.goal, keep=False).system
            convex = tuple(each.relaxed() for each in system.all_sets)
            iterations = self._monitor.max_iter - self._monitor.iterations
            if claim := self._solve(replace(system, convex=convex, terms=()), self._x, iterations).claim:
                self._found = Candidate(prepared.system.adopt(claim[0]), claim[1])
        return self._found

    def best_so_far(self) -> list[Candidate]:
        return [] if self._found.certificate is None else [self._found]
