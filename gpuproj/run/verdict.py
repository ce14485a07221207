"""The status of a solve, as a pure function of what the verifier has established."""

from typing import NamedTuple

from gpuproj.result import Status


class Known(NamedTuple):
    has_objective: bool
    has_solution: bool = False
    is_best: bool = False
    """Whether a proved bound shows the solution to be optimal."""
    is_stationary: bool = False
    has_ray: bool = False
    has_proof: bool = False
    """Of infeasibility. It counts only once the compromise point is found, since that is part of the answer."""
    has_unmet_empty_row: bool = False


def verdict(known: Known) -> Status | None:
    """Return the status that no further work could change, if there is one."""
    if known.has_unmet_empty_row:
        return Status.INFEASIBLE
    if not known.has_solution:
        return Status.INFEASIBLE if known.has_proof else None
    if not known.has_objective:
        return Status.FEASIBLE
    if known.has_ray:
        return Status.UNBOUNDED
    if known.is_best:
        return Status.OPTIMAL
    return Status.STATIONARY if known.is_stationary else None


def final_status(known: Known, ending: Status) -> Status:
    """Return the status of a solve that has ended for that reason."""
    return verdict(known) or (Status.FEASIBLE if known.has_solution else ending)
