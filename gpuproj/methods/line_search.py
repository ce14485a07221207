"""The exact minimum of the squared distances along a line."""

from gpuproj.arrays import Array
from gpuproj.backends.protocol import ratio
from gpuproj.methods.system import System
from gpuproj.methods.working_set import Rows

# The search ends once the slope is this part of the first. The Newton step taken from there is nearly always exact.
_SLOPE_LEFT = 0.03
_MOST_STEPS = 40
# Where looking at the slope would make the host wait, this many steps are taken without looking.
_BLIND_STEPS = 4


def line_search(system: System, rows: Rows, z: Array, w: Array, descent: Array, longest: Array) -> Array:
    """The t in [0, longest] that minimises ½ Σ weights · dist(z + t w)², whose slope at 0 is −descent.

    The slope is increasing and piecewise linear in t, so Newton's method lands on its root once it is on the right
    piece. A bracket keeps it safe. No product with the matrix is needed.
    """
    backend, choose = system.backend, system.backend.choose
    t = choose(longest < 1, longest, system.xp.ones_like(descent)[()])
    left, right = 0 * t, longest
    left_slope, right_slope = -descent, left
    settled = descent <= 0
    for _ in range(_MOST_STEPS if backend.reads_are_free else _BLIND_STEPS):
        slope, curvature = backend.total(sums=backend.slopes(z, w, t, rows.lower, rows.upper, rows.weights))[1]
        falling = slope < 0
        left, left_slope = choose(falling, t, left), choose(falling, slope, left_slope)
        right, right_slope = choose(falling, right, t), choose(falling, right_slope, slope)
        newton = t - ratio(backend, slope, curvature)
        chord = choose(right_slope > 0, left + (right - left) * ratio(backend, -left_slope, right_slope - left_slope), right)
        t = choose(settled, t, choose((left <= newton) & (newton <= right), newton, chord))
        settled = settled | (abs(slope) <= _SLOPE_LEFT * descent) | (left == right)
        if backend.reads_are_free and settled:
            break
    return choose(descent > 0, t, 0 * t)
