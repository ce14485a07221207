"""One chunk of a batch: rounds of a method and the verifier, until no item is left to gain from another."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from gpuproj.helpers.arrays import Array, NativeArray, along_rows
from gpuproj.methods.batched_newton.method import BatchedNewton
from gpuproj.methods.dual import DualAscent, Items
from gpuproj.methods.proof.farkas import ROUNDINGS
from gpuproj.run.batch.ascent import Aim, Ascended, ascend
from gpuproj.run.batch.by_newton import ByNewton, NewtonRule
from gpuproj.run.batch.continuation import approach, remoteness
from gpuproj.run.batch.elimination import Elimination
from gpuproj.run.batch.formulation import Direct, Recentred, Reduced, inside_sides, on_unit_rows, spread_columns
from gpuproj.run.batch.items import Multipliers
from gpuproj.run.batch.standing import Part, Standing, largest_entries
from gpuproj.run.options import Options
from gpuproj.run.settings import BATCH, BATCH_NEWTON
from gpuproj.run.verify.item_proofs import has_entries
from gpuproj.run.verify.nearest import EPS


class Chunk:
    def __init__(
        self, standing: Standing, shared: Elimination | None, options: Options, is_over: Callable[[], bool], room: float
    ) -> None:
        """`room` is the memory that Newton's method may take."""
        self._standing, self._problems, self._backend = standing, standing.problems, standing.problems.backend
        self._shared, self._options, self._is_over, self._room = shared, options, is_over, room
        self._items = on_unit_rows(self._problems)
        is_backward = self._problems.sets.penalty is not None
        self._most_products = BATCH_NEWTON.most_backward_products if is_backward else BATCH_NEWTON.most_products
        self._is_too_hard = False
        """For conjugate gradients. The single solver, which has sparse factors, then gets the items that are left."""

    def parts(self) -> Iterator[Part]:
        """Yield what each round finds. An item may be in several parts, or in none."""
        options, standing, dual_goes_first = self._options, self._standing, self._suits_the_dual()
        for tol, gap in dict.fromkeys(filter(None, (options.first_aim, (options.tol, options.gap)))):
            standing.aim = Aim(tol, gap, options.abs_gap)
            yield from self._by_dual() if dual_goes_first else self._by_newton()
        # Most items that lag behind in the dual method have no solution.
        yield from self._conflicts()
        if dual_goes_first:
            yield from self._by_newton()

    def _suits_the_dual(self) -> bool:
        """It takes no sets, and a dense metric only in a basis. Small matrices of the items' own suit Newton."""
        problems = self._problems
        if problems.sets.stacks or (problems.metric.matrix is not None and self._shared is None):
            return False
        return problems.rows.is_shared or problems.points.shape[1] > BATCH_NEWTON.most_variables_first

    def _left(self) -> NativeArray:
        return self._standing.left(self._is_over())

    def _form(self, items: Items) -> Direct:
        return Direct(self._problems, items) if self._shared is None else Reduced(self._problems, items, self._shared)

    def _by_dual(self) -> Iterator[Part]:
        yield from self._attempt(self._items, self._left())
        # Where x is so large that its rounding exceeds the tolerance, only a point inside the rows can meet them.
        roundings, tol = ROUNDINGS * EPS * self._standing.x_sizes, self._standing.aim.tol
        if (is_coarse := self._left() & (roundings > tol)).any():
            margins = self._backend.place.put(roundings[:, None])
            yield from self._attempt(inside_sides(self._backend.xp, self._items, margins, tol), is_coarse)

    def _attempt(self, items: Items, is_chosen: NativeArray) -> Iterator[Part]:
        """Solve those items in the usual way, and then the far ones that are left by a continuation."""
        if not is_chosen.any():
            return
        xp, standing, problems = self._backend.xp, self._standing, self._problems
        has_continuation = problems.rows.is_shared and problems.metric.matrix is None
        is_far = functools.cache(lambda: (remoteness(xp, items) > BATCH.far) & has_continuation)
        # Eliminating the equations spreads the rounding of a huge entry, such as a mask, over all the others.
        is_huge = BATCH.spread_rounding * largest_entries(problems.backend, items.points) > standing.aim.tol
        is_usual = is_chosen & ~(is_huge & is_far()) if is_huge.any() else is_chosen
        if (unmeasured := np.flatnonzero(~(is_usual | standing.is_measured))).size:
            yield standing.at_start(unmeasured)
        if is_usual.any():
            form, live = self._form(items), np.flatnonzero(is_usual)
            yield from self._dual_rounds(form, live, self._of(form.first_multipliers(standing.start), live))
        # A metric can make a point look far that is not, and Newton's method does better with that.
        is_left = is_chosen & self._left() & (is_huge | problems.metric.is_euclidean)
        if is_left.any() and (live := np.flatnonzero(is_left & is_far())).size:
            yield from self._far_items(Recentred(problems, items), live)

    def _far_items(self, form: Recentred, live: NativeArray) -> Iterator[Part]:
        own, y = form.own(self._backend.place.put(live)), self._of(form.first_multipliers(self._standing.start), live)
        found = approach(self._backend, form.matrix, own, y, self._standing.steps_left(live), self._is_over)
        self._standing.steps[live] += found.steps
        if found.interrupt is not None:
            raise found.interrupt
        yield from self._dual_rounds(form, live, found.y)

    def _dual_rounds(self, form: Direct, live: NativeArray, y: Array) -> Iterator[Part]:
        """An item that the verifier rejects goes on with more rows in the working set, or else more strictly."""
        x, strictness, rows = None, BATCH.strictness, -1
        for _ in range(BATCH.rounds):
            chosen = self._backend.place.put(live)
            ascent, member = form.start(chosen, y, x)
            strictness, rows = strictness * (BATCH.stricter if ascent.y.shape[1] == rows else 1), ascent.y.shape[1]
            if strictness < BATCH.strictest:
                return
            found = self._run(ascent, form.offsets, live, self._aim(strictness))
            y = found.y if member is None else spread_columns(self._backend, found.y, member)
            yield self._standing.verified(live, *form.restore(chosen, found.x, Multipliers(y)))
            if not (again := self._rejected(live, found)).size:
                return
            live, x, y = live[again], self._of(found.x, again), self._of(y, again)

    def _by_newton(self) -> Iterator[Part]:
        if not self._left().any():
            return
        has_variables = self._shared is None or self._shared.basis.shape[1] > 0
        form = self._form(self._items) if has_variables else Direct(self._problems, self._items)
        newton = ByNewton(self._problems, form)
        starts = newton.first_multipliers(self._standing.latest)
        for live in self._groups(newton):
            y, strictness = self._of(starts, live), BATCH.strictness
            while live.size and strictness >= BATCH.strictest:
                chosen, aim = self._backend.place.put(live), self._aim(strictness)
                method = newton.start(chosen, y, aim.gap)
                found = self._run(method, form.offsets, live, aim, NewtonRule(method, aim, self._most_products))
                yield self._standing.verified(live, *form.restore(chosen, found.x, newton.multipliers(found.y)))
                again = self._rejected(live, found)
                live, y, strictness = live[again], self._of(found.y, again), BATCH.stricter * strictness

    def _conflicts(self) -> Iterator[Part]:
        """Look for the compromise point of each item that is left, and a proof there."""
        problems, standing = self._problems, self._standing
        if not self._left().any() or problems.sets.penalty is not None or not has_entries(problems):
            return
        newton = ByNewton(problems, Direct(problems, self._items))
        for live in self._groups(newton, standing.is_violated):
            method = newton.start_compromise(self._backend.place.put(live), standing.weights)
            found = self._run(
                method, newton.offsets, live, standing.aim, NewtonRule(method, standing.aim, self._most_products)
            )
            yield standing.proved(live, found.x, newton.multipliers(self._without_noise(found.y)))
            self._rejected(live, found)

    def _without_noise(self, y: Array) -> Array:
        xp = self._backend.xp
        return xp.where(xp.abs(y) > BATCH_NEWTON.noise * along_rows(xp.max, xp.abs(y))[:, None], y, 0.0)

    def _groups(self, newton: ByNewton, is_chosen: NativeArray = True) -> Iterator[NativeArray]:
        """Cut the items that are left into groups that fit the memory."""
        live = np.flatnonzero(self._left() & is_chosen)
        size = max(1, int(self._room / (BATCH_NEWTON.bytes_an_entry * max(1, newton.item_entries))))
        return (live[first : first + size] for first in range(0, live.size, size) if not self._is_too_hard)

    def _aim(self, strictness: float) -> Aim:
        return Aim(*(strictness * each for each in self._standing.aim))

    def _run(
        self, method: DualAscent | BatchedNewton, offsets: Array, live: NativeArray, aim: Aim, rule: object = None
    ) -> Ascended:
        left = self._standing.steps_left(live)
        if isinstance(method, DualAscent) and (n := method.x.shape[1]) <= BATCH_NEWTON.most_variables:
            left = np.minimum(left, max(BATCH_NEWTON.least_dual_steps, BATCH_NEWTON.dual_steps_a_variable * n))
        found = ascend(self._backend, method, self._of(offsets, live), aim, left, self._is_over, rule)
        self._standing.steps[live] += found.steps
        self._standing.is_by_newton = isinstance(method, BatchedNewton)
        self._is_too_hard |= isinstance(method, BatchedNewton) and method.products >= self._most_products
        return found

    def _rejected(self, live: NativeArray, found: Ascended) -> NativeArray:
        """Return where among the live items those are that the method was done with, but the verifier was not."""
        if found.interrupt is not None:
            raise found.interrupt
        return np.flatnonzero(found.is_done & ~self._standing.is_decided[live] & (not self._is_over()))

    def _of(self, array: Array, items: NativeArray) -> Array:
        """Take those rows, with no copy if they are all."""
        is_whole = items.size == array.shape[0]
        return array if is_whole else self._backend.xp.take(array, self._backend.place.put(items), axis=0)
