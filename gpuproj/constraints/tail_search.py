"""The levels of the projection onto a limit on a tail's mean.

The projection takes clip(key − θ, 0, λ) from each key: the largest fall by λ, the next fall to θ, and the rest stay.
With H(s) = Σ max(key − s, 0) and u = θ + λ, the moves add up to k λ if H(θ) − H(u) = k λ, and the k largest then add up
to zero if k θ + H(u) = 0.
"""

import math
from collections import namedtuple
from collections.abc import Sequence
from typing import Any

from gpuproj.geometry.runs import counts_above, pick, row_max, running_sums
from gpuproj.geometry.searches import Largest, Probe, Search, either
from gpuproj.helpers.arrays import Array, Namespace, along_rows

# The equations count as met within this part of their terms, which is a few roundings.
_ROUNDING = 1e-15
_AT_EDGE, _AT_U, _AT_THETA = 0.0, 1.0, 2.0


class TailLevels(Search):
    """θ, λ and the mean of the k largest keys.

    The search first finds the edge of the tail, as `Largest` does, which gives the mean. If that is positive, the
    second equation gives θ for any u, and Newton's method solves the first for u, within a bracket above the edge.
    """

    State = namedtuple(  # type: ignore[misc]
        "State", [*Largest.State._fields, "k", "phase", "restart", "mean", "theta", "fall", "u", "below", "above"]
    )
    """`restart` is the level for the next search to start from. `below` and `above` are the keys on each side of u.
    With `few`, the number above it, they describe that piece of H."""
    levels = ("theta", "fall", "mean")

    @staticmethod
    def from_sorted(xp: Namespace, rows: Array, *given: Any) -> Sequence[Array]:
        """A test at each key settles c, the number that fall by λ. Then θ is the largest of one root for each count."""
        k, last = given[0][:, None], given[1][:, None] - 1
        sums, counts = running_sums(xp, rows), running_sums(xp, xp.ones_like(rows[:1, :]))
        mean = (pick(xp, sums, last) + (k - last) * pick(xp, rows, last)) / k
        # Suppose that key i is the first not to fall by the whole of λ, and that it is at θ + λ.
        above_key = sums[:, :-1] - counts[:, :-1] * rows
        theta = -above_key / k
        moving = xp.astype(counts_above(xp, rows, theta), rows.dtype)
        is_short = pick(xp, sums, moving) - moving * theta - above_key < k * (rows - theta)
        c = along_rows(xp.sum, xp.astype(is_short & (counts[:, :-1] < last), rows.dtype))[:, None]
        top = pick(xp, sums, c)
        roots = (c * (sums - top) - (k - c) * top) / (c * (counts - c) + (k - c) ** 2)
        theta = row_max(xp, xp.where((counts >= c) & (sums > -math.inf), roots, -math.inf))
        fall = along_rows(xp.sum, xp.where(counts[:, 1:] > c, xp.maximum(rows - theta[:, None], 0.0), 0.0))
        return theta, xp.where(mean[:, 0] > 0, fall / (k - c)[:, 0], 0.0), mean[:, 0]

    @staticmethod
    def start(xp: Namespace, state: Any) -> Any:
        return Largest.start(xp, state._replace(level=state.restart, phase=_AT_EDGE, fall=0.0, theta=0.0))

    @staticmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any:
        later = either(xp, state.phase == _AT_U, _at_u(state, probe), _at_theta(xp, state, probe))
        return either(xp, state.phase == _AT_EDGE, _at_edge(xp, state, probe), later)


def _at_edge(xp: Namespace, state: Any, probe: Probe) -> Any:
    state = Largest.update(xp, state, probe)
    mean = state.edge + (probe.sum - probe.number * state.edge) / state.k
    found = state._replace(
        level=state.edge + mean, is_over=~(mean > 0), low=state.edge, edge=math.inf, phase=_AT_U, restart=state.level,
        mean=mean,
    )  # fmt: skip
    return either(xp, state.is_over, found, state)


def _at_u(state: Any, probe: Probe) -> Any:
    theta = (probe.number * state.level - probe.sum) / state.k
    return state._replace(
        level=theta, is_over=0.0, phase=_AT_THETA, u=state.level, few=probe.number, below=probe.below, above=probe.above
    )


def _at_theta(xp: Namespace, state: Any, probe: Probe) -> Any:
    k, u, theta, few = state.k, state.u, state.level, state.few
    miss = probe.sum - probe.number * theta + k * theta - k * (u - theta)
    step = miss / (k - few - (k - probe.number) * few / k)
    low, high = xp.where(miss > 0, u, state.low), xp.where(miss > 0, state.edge, u)
    next_u, next_theta = u + step, theta + step * few / k
    is_exact = (state.below <= next_u) & (next_u <= state.above)
    is_exact = is_exact & (probe.below <= next_theta) & (next_theta <= probe.above)
    size = _ROUNDING * (xp.abs(u) + xp.abs(theta))
    is_over = is_exact | ~((xp.abs(miss) > _ROUNDING * xp.abs(probe.sum) + k * size) & (high - low > size))
    level = xp.where((low < next_u) & (next_u < high), next_u, (low + high) / 2)
    u, theta = xp.where(is_exact, next_u, u), xp.where(is_exact, next_theta, theta)
    return state._replace(level=level, is_over=is_over, low=low, edge=high, phase=_AT_U, theta=theta, fall=u - theta)
