"""Where each item of a chunk stands. Whatever a method proposes goes through here to the verifier."""

from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, of_items, to_host
from gpuproj.run.batch.ascent import Aim
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.messages import CONVERGED_GAP
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original
from gpuproj.run.settings import BATCH, BATCH_NEWTON
from gpuproj.run.sides import without_far_sides, without_rounded_sides
from gpuproj.run.verify import Tolerances
from gpuproj.run.verify.item_proofs import verify_proofs
from gpuproj.run.verify.items import Verdicts, verify_items


class Part(NamedTuple):
    """Some items, which take the place of the same ones in any earlier part."""

    items: NativeArray
    steps: NativeArray
    is_decided: NativeArray
    has_rounded_side: NativeArray
    """These four are on the host."""
    is_by_newton: bool
    verdicts: Verdicts


class Standing:
    def __init__(self, batch: Batch, items: slice, original: Original, options: Options) -> None:
        backend, data = original.system.backend, batch.part(items, original.system.backend.place)
        problems, count = batch.problems(data, original), data.points.shape[0]
        norms, self._backend, self._options = problems.rows.norms, backend, options
        sides = without_rounded_sides(backend, *without_far_sides(backend.xp, data.lower, data.upper, norms), norms)
        self.problems = problems._replace(lower=sides.lower, upper=sides.upper)
        self.weights: Operand = 1.0 if original.system.weights is None else original.system.weights
        """Of the rows in a compromise."""
        self.aim = Aim(options.tol, options.gap, options.abs_gap)
        """Of the current attempt, for the method and the verifier alike."""
        self.is_by_newton = False
        """Whether the current attempt is."""
        self.start = None if data.start is None else _usable(self.problems, data.start)
        self.latest = self.start
        """They are kept up to date only for the items that are left."""
        # On the host, with an entry for each item.
        self._has_rounded_side = np.broadcast_to(sides.were_rounded, count)
        self.steps, self.x_sizes = np.zeros(count, int), np.zeros(count)
        self.is_measured, self.is_decided, self.is_violated = np.zeros((3, count), bool)

    def left(self, is_over: bool) -> NativeArray:
        may_go_on = (self.steps < self._options.max_iter) & (not is_over)
        return ~self.is_measured | (may_go_on & ~self.is_decided)

    def steps_left(self, live: NativeArray) -> NativeArray:
        return self._options.max_iter - self.steps[live]

    def at_start(self, live: NativeArray) -> Part:
        """Verify those items with no work done."""
        backend, sets = self._backend, self.problems.sets
        widths = self.problems.lower.shape[-1], sets.size
        of_rows, of_sets = (backend.place.full((live.size, width), 0, backend.xp.float64) for width in widths)
        points = backend.xp.take(self.problems.points, backend.place.put(live), axis=0)
        return self.verified(live, points, Multipliers(of_rows, None, of_sets if sets.stacks else None))

    def verified(self, live: NativeArray, x: Array, y: Multipliers) -> Part:
        problems = self.problems.taken(self._backend.place.put(live))
        verdicts = verify_items(problems, x, y, self.aim.tol, Tolerances(self.aim.gap, self.aim.abs_gap))
        if self.aim.tol < self._options.tol and problems.rows.is_rounded:
            # Multipliers far larger than the move rest on digits that an A in float32 lacks, and a looser aim ignores.
            cancels_little = self._is_within(BATCH.most_cancelling, problems, y, verdicts)
            verdicts = verdicts._replace(is_optimal=verdicts.is_optimal & cancels_little)
        self.is_decided[live], self.is_measured[live] = to_host(verdicts.is_optimal)[:, 0], True
        if not self.is_decided[live].all():
            self._keep(live, problems, y, verdicts)
        return self._part(live, verdicts)

    def proved(self, live: NativeArray, x: Array, y: Multipliers) -> Part:
        """Return the items for which y is a proof, and x the compromise if that is asked for."""
        xp, put, options = self._backend.xp, self._backend.place.put, self._options
        verdicts = verify_proofs(self.problems.taken(put(live)), self.weights, x, y, options.tol)
        is_clear = verdicts.is_infeasible & (verdicts.violation > BATCH_NEWTON.clear_violation * options.tol)
        is_kept = is_clear & (verdicts.gap <= CONVERGED_GAP) if options.compromise else is_clear
        kept = np.flatnonzero(to_host(is_kept))
        self.is_decided[live[kept]], chosen = True, put(kept)
        return self._part(live[kept], Verdicts(*(of_items(xp, each, chosen) for each in verdicts)))

    def _part(self, live: NativeArray, verdicts: Verdicts) -> Part:
        return Part(
            live, self.steps[live], self.is_decided[live], self._has_rounded_side[live], self.is_by_newton, verdicts
        )

    def _is_within(self, factor: float, problems: ItemProblems, y: Multipliers, verdicts: Verdicts) -> Array:
        """Say whether the rows' multipliers are at most so many times the pull of the metric."""
        xp = self._backend.xp
        pull = xp.sqrt(2 * verdicts.objective * problems.metric.mean(xp, verdicts.x))
        is_within: Array = self._backend.fused_items(_magnitudes, y.of_rows)[0] <= factor * pull + self.aim.tol
        return is_within

    def _keep(self, live: NativeArray, problems: ItemProblems, y: Multipliers, verdicts: Verdicts) -> None:
        """Note the multipliers, for the next method to start from."""
        xp, places = self._backend.xp, np.arange(self.steps.size)
        self.x_sizes[live] = largest_entries(self._backend, verdicts.x)
        self.is_violated[live] = ~to_host(verdicts.solves)[:, 0]
        places[live] = places.size + np.arange(live.size)
        order, is_moderate = self._backend.place.put(places), self._is_within(BATCH.moderate, problems, y, verdicts)

        def replaced(old: Array | None, new: Array | None) -> Any:
            if new is None:
                return None
            if live.size == places.size:
                return new
            old = self._backend.place.full((places.size, new.shape[1]), 0, new.dtype) if old is None else old
            return xp.take(xp.concat([old, new]), order, axis=0)

        own = (None if each is None else xp.where(is_moderate, each, 0.0) for each in y)
        self.latest = Multipliers(*map(replaced, self.latest or [None] * 3, own))


def _usable(problems: ItemProblems, start: Array) -> Multipliers:
    xp, (y, of_sets) = problems.backend.xp, problems.sets.from_user(start, problems.lower.shape[-1])
    # A side may have gone since.
    has_side = xp.isfinite(xp.where(y > 0, problems.upper, problems.lower))
    return Multipliers(xp.where(has_side, y * problems.rows.norms, 0.0), None, of_sets)


def largest_entries(backend: Backend, rows: Array) -> NativeArray:
    """Return them on the host."""
    return to_host(backend.fused_items(_magnitudes, rows)[0])[:, 0]


def _magnitudes(xp: Namespace, rows: Array) -> Pass:
    return (), (), (xp.abs(rows),)
