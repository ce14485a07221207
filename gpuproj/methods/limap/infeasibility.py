"""When LIMAP polishes its residual into a certificate of infeasibility, and when the compromise point is reached."""

import math
from dataclasses import dataclass, replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.settings import CERTIFICATES
from gpuproj.methods.proof.farkas import FarkasCheck
from gpuproj.methods.proof.polish import polish
from gpuproj.methods.system import System
from gpuproj.methods.work import WORK


@dataclass(frozen=True, slots=True)
class InfeasibilityDetection:
    certificate: Array | None = None
    due: float = 0
    """The work at which the next polish may be tried."""
    has_converged: bool = False
    finished: bool = False
    error: float = math.inf
    since: float = 0
    """The work at which x came within `error` of the compromise point, in units of the tolerances for that."""

    def updated(
        self, system: System, x: Array, y: Array, check: FarkasCheck, f: float, work: float, is_stalled: bool
    ) -> "InfeasibilityDetection":
        """Take in the multipliers y of an outer iteration, which has checked them by the norms of the columns."""
        gap, has_one = abs(check.gap(f)) if check.margin > 0 else 1.0, self.certificate is not None
        error = max(check.dual_residual / CERTIFICATES.converged_residual, gap / CERTIFICATES.converged_gap)
        if has_one and error > 1:
            if error <= self.error / 2:
                return replace(self, error=error, since=work, finished=is_stalled)
            if work - self.since > WORK.period(system):
                return replace(self, finished=True)
        if not system.is_convex:
            # The check then shows only how near x is to a local minimum.
            return replace(self, finished=error <= 1)
        is_near = check.dual_residual <= CERTIFICATES.near_residual and gap <= CERTIFICATES.near_gap
        # A certificate is polished again at the end, so that it describes the conflict at the compromise point.
        is_last = (is_stalled and check.margin > 0) or (error <= 1 and (has_one or not self.has_converged))
        if not (is_last or (is_near and not has_one and work >= self.due)):
            return self
        found, spent = polish(system, x, y, WORK.for_proof(work, is_last))
        certificate = self.certificate if found is None else found
        return replace(
            self, certificate=certificate, due=WORK.next_proof(work, spent),
            has_converged=self.has_converged or error <= 1, finished=error <= 1 and certificate is not None,
        )  # fmt: skip
