"""The step that all of the paper's methods share: projection onto a cut.

Vectors may be stacked as rows, with one scalar for each, so that the blocks of ACIPA take their steps together.
"""

from gpuproj.arrays import Array
from gpuproj.backends.protocol import ratio
from gpuproj.methods.system import System

# Below this many roundings of ‖d‖², what deflection leaves of d is noise.
_OPPOSED = 64


def times(scalars: Array, vectors: Array) -> Array:
    return (scalars[:, None] if vectors.ndim == 2 else scalars) * vectors


def plain_step(system: System, d: Array, rho: Array) -> Array:
    """The shortest s with dᵀs >= rho."""
    return times(ratio(system.backend, rho, system.backend.dot(d, d)), d)


def deflected_step(system: System, d: Array, rho: Array, v: Array, relaxation: float = 1.0) -> Array:
    """The shortest s with dᵀs >= rho that also respects the previous cut, whose unrelaxed step was v.

    For a relaxation ω <= 1 this is the paper's deflection (Lemma 5 and equation 2.19). Above 1 the iterate has gone
    past the previous cut, which now reads vᵀs >= (1 − ω)‖v‖². The paper leaves that out, and can then move away from
    the solutions.
    """
    backend = system.backend
    dd, dv, vv = backend.dot(d, d), backend.dot(d, v), backend.dot(v, v)
    sigma = ratio(backend, dv, vv)
    past = min(0.0, 1 - relaxation)
    crosses_back = ratio(backend, rho, dd) * dv < past * vv if past else dv < 0
    # Two cuts that oppose each other have no common point to project onto, so the old one is forgotten.
    deflect = crosses_back & (dd - sigma * dv > _OPPOSED * system.eps * dd)
    sigma = backend.choose(deflect, sigma, 0.0)
    t = d - times(sigma, v)
    if not past:
        return plain_step(system, t, rho)
    return plain_step(system, t, rho - sigma * past * vv) + backend.choose(deflect, past * v, 0.0)
