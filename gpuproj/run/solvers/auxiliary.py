"""Inner solves on a related problem: for a ray, and for a certificate that the main run could not give."""

import contextlib
import math
from collections.abc import Callable, Iterator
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


class RaySearch(_Inner):
    """Projects a direction onto the recession cone."""

    def __init__(self, prepared: Prepared, monitor: Monitor, direction: Array, units: Array | None) -> None:
        super().__init__(prepared, monitor, direction)
        self._units = units

    def _solve(self, system: System, x: Array, iterations: float, restore: Callable[[Array], Array]) -> Array:
        """Move x onto the cone until it is there, can get no further, or is a ray."""
        solver = Iterative(self._prepared, Formulation(system, system), self._monitor.aside(iterations), x)
        for _ in solver.inner_solve(lambda: max(_STEPS_BETWEEN_LOOKS, solver.work / 4)):
            if is_ray(self._prepared.original, restore(solver.x)):
                break
        return solver.x

    def advance(self, budget: float) -> Candidate:
        original, self.is_finished = self._prepared.original, True
        whole = Formulation(original.system, original.system)
        whole, ray = scaled(self._prepared.problem, whole, original.system.adopt(self._x), self._units)
        exact, restore, xp, cone = whole.system, whole.restore, whole.system.xp, recession_cone(whole.system)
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
                    ray = self._solve(replace(held, convex=convex), ray, budget // len(_NOISE_LEVELS), restore)
            if is_ray(original, found := restore(ray)):
                # A power of two rounds nothing.
                return Candidate(ray=found * math.ldexp(1.0, 1 - math.frexp(float(xp.max(xp.abs(found))))[1]))
        return Candidate()


class CertificateSearch(_Inner):
    """A certificate needs more digits than float32 has, and convex sets alone.

    With those, it also finds the compromise point. A `Quota` is first left out, since a conflict among the other
    constraints says more, and then relaxed.
    """

    def __init__(self, prepared: Prepared, monitor: Monitor, x: Array) -> None:
        super().__init__(prepared, monitor.aside(monitor.max_iter - monitor.iterations), x)
        self._found, self._budget, self._slices = Candidate(), 0.0, self._each_slice()

    def advance(self, budget: float) -> Candidate:
        self._budget, self.is_finished = budget, True
        # The answer so far is worth more than a proof. Among ranks, though, a failure has to be shared.
        with contextlib.suppress(MemoryError) if self._prepared.backends.ranks.size == 1 else contextlib.nullcontext():
            self.is_finished = next(self._slices, True)
        return self._found

    def _each_slice(self) -> Iterator[bool]:
        """Yield, after each slice of work, whether the search is over."""
        prepared, system = self._prepared, self._prepared.original.system
        if system.backend is not prepared.backends.search:
            search, x0 = prepared.backends.search, prepared.options.x0
            system = prepare_original(prepared.problem, search, system.goal, keep=False, x0=x0).system
        plain = replace(system, terms=())
        others = replace(plain, convex=tuple(each.dropped() for each in plain.all_sets))
        for each in [plain] if plain.is_convex else [others, plain.relaxed]:
            solver, before = Iterative(prepared, Formulation(each, each), self._monitor, self._x), self.work
            for is_over in solver.inner_solve(lambda: self._budget):
                self.work = before + solver.work
                if solver.has_certificate and (is_over or not plain.is_convex):
                    self._found = solver.certificate()._replace(x=prepared.system.adopt(solver.certificate().x))
                yield self._found.certificate is not None or bool(self._monitor.limit_reached())

    def best_so_far(self) -> list[Candidate]:
        is_compromise = self._found.certificate is not None and self._prepared.original.system.is_convex
        return [self._found] if is_compromise else []
