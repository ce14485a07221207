"""What a Result says in words: what was found, and what to try if that is not enough."""

from collections.abc import Sequence

from gpuproj.backends import compile_time
from gpuproj.constraints.base import Constraint
from gpuproj.helpers.extras import install_command
from gpuproj.methods import LIMAP
from gpuproj.problem import Problem
from gpuproj.result import Status
from gpuproj.run.options import Options

# Beyond this relative gap, the message warns that x has not reached the least violation.
CONVERGED_GAP = 1e-6
# From this share of a time limit, the message mentions the compiling.
_NOTABLE_SHARE = 0.1
_ENDINGS = {
    Status.ITERATION_LIMIT: ("Reached the iteration limit", "Raise max_iter, or go on from x with x0."),
    Status.TIME_LIMIT: ("Reached the time limit", "Raise time_limit, or go on from x with x0."),
    Status.STOPPED: ("Stopped on request", "Go on from x with x0."),
}
BY_TOLERANCE = (
    " The solve could get no further, and what is left between the two is no more than moving the sides and the targets"
    " within the tolerance would be worth."
)
ROUNDED_SIDE = (
    " A row with no nonzero entry has a side that is only rounding beside the other sides, and that counts as zero."
)
ON_THE_HOST = (
    ' The batch is too small to pay for the launches on a GPU, so the host solved it. backend="cupy" forces the GPU.'
)

GIVE_BOUNDS = (
    " The objective looks near its least value, but variables with no bound stand in the way of a proof."
    " Give them bounds, as tight as you know."
)


NO_MINIMISER = (
    "There is no minimiser: x is a solution, and the objective falls for ever as x grows, but ever more slowly. With a "
    "Logistic term, a plane separates the labels. Add a penalty such as Distance(), or bounds, or give abs_gap."
)
PERHAPS_NO_MINIMISER = (
    " x separates the labels, so there may be no minimiser. Add a penalty or bounds, or give abs_gap."
)
INFINITE_OBJECTIVE = " The objective is infinite at x. The constraints may hold a loss on the edge of its domain."


def with_ending(message: str, ending: Status) -> str:
    """Reword the message of a solve that met a limit on its turn, for a batch that ended so."""
    for limit in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
        message = message.replace(_ENDINGS[limit][0], _ENDINGS[ending][0])
    return message.replace("Raise max_iter", "Raise time_limit")


def crossed(what: str) -> str:
    return f"No solution exists: {what}."


def masked(fault: str) -> str:
    return f"The item was not solved, since {fault}."


def empty_row(row: int | None) -> str:
    name = "A row of another rank" if row is None else f"Row {row}"
    return f"No solution exists. {name} has no nonzero entry, and its sides do not allow zero."


def solution(options: Options, violation: float) -> str:
    rule = "the paper's rule with tolerance" if options.stop == "initial" else "the tolerance"
    return f"Found a solution: the violation is {violation:.2g}, which meets {rule} {options.tol:g}."


def no_solution(gap: float, has_sets: bool, is_convex: bool = True) -> str:
    rows = "constraints" if has_sets else "rows"
    if not is_convex:
        compromise = "x is the nearest point to the constraints that was found, in the sum of squares."
    elif gap <= CONVERGED_GAP:
        compromise = f"x is the point within the bounds that is nearest to the {rows}, in the sum of squares."
    else:
        compromise = f"The least sum of squared distances to the {rows} is at most {100 * gap:.2g}% below that of x."
    return f"No solution exists, and `certificate` proves it. {compromise} `report()` shows the {rows} in conflict."


def unbounded(sense: int) -> str:
    way = "falls" if sense > 0 else "rises"
    return f"There is no best solution: x is one, and the objective {way} for ever along the ray `certificate`."


def best_point(
    options: Options, status: Status, violation: float, objective: float, bound: float, gap: float, is_nearest: bool
) -> str:
    figures = (
        f"objective is {objective:.7g}, the bound {bound:.7g}, the gap {gap:.2g} and the violation {violation:.2g}."
    )
    if status is Status.OPTIMAL:
        return f"Found the best solution: the {figures}"
    if status is Status.STATIONARY:
        doubt = "The first-order conditions hold there, which does not prove that it is the best."
        return f"Found a stationary point. {doubt} The objective is {objective:.7g} and the violation {violation:.2g}."
    if status is Status.FEASIBLE:
        doubt = "A Quota is not convex, so a better one may exist."
        return f"Found a solution that is the best nearby. {doubt} The {figures}"
    ending, remedy = _ENDINGS.get(status, ("Stopped making progress", "Try a larger gap or abs_gap, or rescale."))
    remedy = remedy.replace("from x with x0", "with this result as x0")
    if is_nearest and gap <= options.gap:
        doubt = "is within the gap, but is not shown to be right in every entry"
        return f"{ending} with a solution that {doubt}. The {figures} {remedy.replace(' or abs_gap', '')}"
    return f"{ending} with a solution that is not shown to be the best within {options.gap:g}. The {figures} {remedy}"


def undecided(constraints: Sequence[Constraint], options: Options, status: Status, violation: float) -> str:
    remedy = "Try dtype=float64." if options.dtype == "float32" else "Try a larger tol, or rescale the variables."
    doubt = ""
    if not all(each.is_convex for each in constraints):
        remedy = remedy if options.dtype == "float32" else "Try another x0, or ease the limit."
        doubt = " A Quota is not convex, so failing to meet one proves nothing. `report()` shows by how much."
    elif not all(each.has_projection for each in constraints):
        doubt = " With a Convex function no proof of infeasibility is sought, so there may be no solution."
    elif not isinstance(options.method, LIMAP):
        doubt = ' There may be no solution: method="auto" can prove that.'
    ending, remedy = _ENDINGS.get(status, ("Stopped making progress", remedy))
    text = f"{ending} with the violation at {violation:.2g} and the tolerance at {options.tol:g}."
    return text + f" x is the best point seen. {remedy}{'' if status is Status.STOPPED else doubt}"


def about_compiling() -> str:
    """Nothing, unless it took much of the present call's time limit."""
    spent = compile_time.of_this_call()
    if spent.has_given_up:
        return (
            " Compiling the fused kernels would have taken much of the time limit, so the library kernels did the work."
            " One call with a longer limit compiles them for all later runs."
        )
    if spent.seconds <= _NOTABLE_SHARE * spent.limit:
        return ""
    share = f"{spent.seconds:.2g} s, with a time limit of {spent.limit:.3g} s"
    return f" Compiling kernels took {share}. They are kept on disk for later runs."


def missing_solvers() -> str:
    return f" HiGHS or Clarabel may decide this model: run {install_command('fast')}."


def about_row(problem: Problem, row: int, excess: float, is_rounding: bool) -> str:
    name = f"Row {row}" + ("" if problem.groups is None else f" ({problem.groups[row]})")
    if is_rounding:
        return f" {name} has terms so large that float64 cannot show it to be met: shift or rescale its variables."
    return f" {name} is the furthest from its tolerance, with an excess of {excess:.3g}."
