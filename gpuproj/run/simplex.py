"""Turns of HiGHS's simplex method, for a small model on which LIMAP has stopped gaining. It only proposes.

Turns are measured in modelled work, and not by the clock, so that a solve repeats.
"""

import importlib.util
import math
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.survey import DescentState
from gpuproj.run.highs import Attempt, Proposal
from gpuproj.run.loop import Run
from gpuproj.run.prepare import Prepared

# Beyond this, a simplex iteration is too slow to be worth a turn.
_MOST_ENTRIES, _MOST_ROWS = 2_500_000, 200_000
# In nanoseconds: LIMAP's first stretch, unless that would be fewer steps than these. Each is longer than the last.
_FIRST_STRETCH, _LEAST_STEPS, _GROWTH = 3e7, 100, 1.5
# LIMAP is gaining while so many more stretches like the last would take it to the tolerance.
_HORIZON = 10
# A run that has stalled leaves nothing else to try, so the simplex gets about this long.
_LAST_TURN = 2e10
# A simplex usually ends within so many iterations, and two more for each row. It does best in one go, so it gets them
# all at once if they take less than this time.
_USUAL_ITERATIONS, _QUICK = 2000, 3e9
# Until it has changed this share of the rows, its basis is so sparse that iterations cost little. They come free.
_SPARSE_SHARE = 0.02
# HiGHS's presolve takes seconds on more entries than this, and cannot be put aside.
_MOST_PRESOLVED = 300_000
# Tried in this order, until an answer passes the judge. Other pricing takes another path through a degenerate model.
_ATTEMPTS: list[dict[str, Any]] = [
    {"presolve": True},
    {"presolve": False},
    {"presolve": False, "simplex_dual_edge_weight_strategy": 1},
]


class Simplex:
    name = "highs"

    def __init__(self, prepared: Prepared) -> None:
        self._prepared, matrix = prepared, prepared.system.matrix
        fits = (
            matrix.has_rows
            and not prepared.system.convex
            and matrix.entries <= _MOST_ENTRIES
            and matrix.shape[0] <= _MOST_ROWS
        )
        self._is_wanted = fits and prepared.options.may_delegate and prepared.site.team.size == 1
        self.was_missed = False
        """Whether a turn was due, but highspy is not installed."""
        self.cost: Array | None = None
        """Of a linear objective."""
        self._attempt: Attempt | None = None
        self._attempts = _ATTEMPTS[1:] + _ATTEMPTS[:1] if matrix.entries > _MOST_PRESOLVED else _ATTEMPTS[:]
        self._stretch, self._f, self._judged_from, self._until = _FIRST_STRETCH, math.inf, 0.0, 0.0

    def start_stretch(self, run: Run[DescentState]) -> None:
        self._stretch, work = (
            max(self._stretch, _LEAST_STEPS * run.system.step_time),
            run.state.work if run.state else 0,
        )
        steps = self._stretch / run.system.step_time if self._is_wanted else math.inf
        # Any run gains at first, so its first stretch is judged by the second half.
        self._f, self._judged_from, self._until = math.inf, work or steps / 2, work + steps

    def ends_stretch(self, state: DescentState) -> bool:
        if self._f == math.inf and state.work >= self._judged_from:
            self._f = state.f
        return state.work >= self._until

    def is_due(self, run: Run[DescentState], stalled: bool) -> bool:
        if not self._is_wanted or (not stalled and self._is_gaining(run)):
            return False
        if importlib.util.find_spec("highspy") is None:
            self.was_missed, self._is_wanted = True, False
        return self._is_wanted

    def _is_gaining(self, run: Run[DescentState]) -> bool:
        state = run.state
        if state is None or run.system.terms or not state.f < self._f:
            return False
        # f is a sum of squares, so the violation falls as its root.
        return bool(state.violation * (state.f / self._f) ** (_HORIZON / 2) <= run.system.goal.tol)

    def turn(self, last: bool) -> Proposal:
        attempt = self._attempt or Attempt(self._prepared, self.cost, **self._attempts.pop(0))
        m, n = self._prepared.problem.shape
        iteration, usual = 20_000 + 4 * (m + n) + self._prepared.system.matrix.entries / 2, _USUAL_ITERATIONS + 2 * m
        least = usual if usual * iteration <= _QUICK else 1 if self._attempt else _SPARSE_SHARE * m
        proposal = attempt.advance(int(max((_LAST_TURN if last else self._stretch) / iteration, least, 1)))
        self._stretch *= _GROWTH
        self._attempt = attempt if proposal is None else None
        self._is_wanted = proposal is None or bool(self._attempts)
        return proposal or Proposal()

    @property
    def starts_afresh(self) -> bool:
        """Whether the last turn ended an attempt, and there is another."""
        return self._is_wanted and self._attempt is None
