"""When LIMAP tries to polish its residual into a proof, and when it has gone far enough with one in hand."""

import math
from dataclasses import dataclass, replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.proof.farkas import Evidence
from gpuproj.methods.proof.polish import polish
from gpuproj.methods.system import System

# A proof looks near when the columns cancel to this part of their norms, and the margin is near its final value.
_NEAR_LEFTOVER, _NEAR_GAP = 1e-2, 0.75
# x has settled when they cancel to this part, and f seems to be within this part of its least value.
_SETTLED_LEFTOVER, _SETTLED_GAP = 1e-8, 1e-7
# A try may take this share of the work so far. The next waits until the method has done so many times as much again.
_SHARE, _WAIT = 0.5, 3
# The steps that any try may take, and one at a point that has settled or can get no further.
_LEAST_STEPS, _LAST_STEPS = 40, 3000
# With a proof in hand, x is given up as unsettled unless it comes twice as near within this time, in nanoseconds, or
# within these steps.
_PATIENCE, _LEAST_PATIENCE = 5e7, 60


@dataclass(frozen=True, slots=True)
class Search:
    proof: Array | None = None
    due: float = 0
    """The work at which the next try may be made."""
    tried_settled: bool = False
    finished: bool = False
    unsettled: float = math.inf
    since: float = 0
    """The work at which x came as near to settling as `unsettled` says."""

    def after(
        self, system: System, x: Array, y: Array, evidence: Evidence, f: float, work: float, exhausted: bool
    ) -> "Search":
        """After a survey that found the multipliers y, with `evidence` weighed by norms."""
        gap = abs(evidence.gap(f)) if evidence.margin > 0 else 1.0
        unsettled = max(evidence.leftover / _SETTLED_LEFTOVER, gap / _SETTLED_GAP)
        settled = unsettled <= 1
        if self.proof is not None and not settled:
            if unsettled <= self.unsettled / 2:
                return replace(self, unsettled=unsettled, since=work, finished=exhausted)
            if work - self.since > max(_LEAST_PATIENCE, _PATIENCE / system.step_time):
                return replace(self, finished=True)
        near = evidence.leftover <= _NEAR_LEFTOVER and gap <= _NEAR_GAP
        # A proof in hand is renewed at the end, so that it describes the conflict at the compromise.
        last = (exhausted and evidence.margin > 0) or (settled and (self.proof is not None or not self.tried_settled))
        if not (last or (near and self.proof is None and work >= self.due)):
            return self
        found, spent = polish(system, x, y, max(_LAST_STEPS if last else _LEAST_STEPS, _SHARE * work))
        proof = self.proof if found is None else found
        return replace(
            self, proof=proof, due=work + _WAIT * spent, tried_settled=self.tried_settled or settled,
            finished=settled and proof is not None,
        )  # fmt: skip
