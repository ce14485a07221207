"""The step that all of the paper's methods share: projection onto a cut.

Vectors may be stacked as rows, with one scalar for each, so that the blocks of ACIPA take their steps together.
"""

from gpuproj.helpers.arrays import Array, Namespace, moved, ratio
from gpuproj.methods.system import System

# Below this many roundings of ‖d‖², what deflection leaves of d is noise.
_OPPOSED = 64


def plain_step(system: System, d: Array, rho: Array) -> Array:
    """The shortest s with dᵀs >= rho."""
    step: Array = system.backend.elementwise(_onto_cut, d, rho, system.backend.dot(d, d))
    return step


def deflected_step(system: System, d: Array, rho: Array, v: Array, relaxation: float = 1.0) -> Array:
    """The shortest s with dᵀs >= rho that also respects the previous cut, whose unrelaxed step was v.

    For a relaxation ω <= 1 this is the paper's deflection (Lemma 5 and equation 2.19). Above 1 the iterate has gone
    past the previous cut, which now reads vᵀs >= (1 − ω)‖v‖². The paper leaves that out, and can then move away from
    the solutions.
    """
    dot, elementwise = system.backend.dot, system.backend.elementwise
    past, noise = min(0.0, 1 - relaxation), _OPPOSED * system.eps
    sigma, rho, back = elementwise(_deflection, rho, dot(d, d), dot(d, v), dot(v, v), past, noise)
    s = plain_step(system, elementwise(moved, d, sigma, v), rho)
    return elementwise(moved, s, back, v) if past else s


def _deflection(
    xp: Namespace, rho: Array, dd: Array, dv: Array, vv: Array, past: float, noise: float
) -> tuple[Array, ...]:
    """The multiple of v to add to d, the depth of the deflected cut, and the multiple of v to add to its step."""
    sigma = -ratio(xp, dv, vv)
    crosses_back = ratio(xp, rho, dd) * dv < past * vv
    # Two cuts that oppose each other have no common point to project onto, so the old one is forgotten.
    deflect = crosses_back & (dd + sigma * dv > noise * dd)
    sigma = xp.where(deflect, sigma, 0.0)
    return sigma, rho + sigma * past * vv, xp.where(deflect, past, sigma)


def _onto_cut(xp: Namespace, d: Array, rho: Array, dd: Array) -> Array:
    return ratio(xp, rho, dd) * d
