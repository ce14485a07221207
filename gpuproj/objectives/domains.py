"""The domain of a loss of x itself, as bounds."""

from typing import Any

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, place_of
from gpuproj.objectives.base import Objective


def within_domains(objective: Objective | None, low: Array, high: Array) -> dict[str, Any]:
    """Return the tighter bounds as a keyword of `Problem.replace`, or nothing.

    A variable whose bounds leave out the whole domain keeps them, so that the two can be proved to conflict.
    """
    home, changes = place_of(low), dict[str, Any]()
    with home.active():
        for factor, term in objective.terms if objective else ():
            if not factor or (domain := term._domain_of_x()) is None:
                continue
            names = tuple(f"domain[{k}] of {type(term).__name__}" for k in range(2))
            least, most = checks.interval((names[0], names[1]), *domain, low.shape[0], "column", home)
            xp = home.xp
            if bool(xp.any((least > low) | (most < high))):
                least, most = xp.maximum(low, least), xp.minimum(high, most)
                changes["bounds"] = low, high = xp.where(least <= most, least, low), xp.where(least <= most, most, high)
    return changes
