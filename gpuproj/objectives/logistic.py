"""The likelihood of labels."""

from typing import Any

from gpuproj.geometry.affine import Epigraph, Expressions, times
from gpuproj.geometry.conic import exponential
from gpuproj.geometry.scalar import ScalarFunction, wright_omega
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, clip, place_of, ratio
from gpuproj.objectives.loss import SeparableLoss

# The proximal map starts within log 2 of its answer, and Newton's method then takes so many steps.
_NEWTON_STEPS = 4
# The loss only nears zero. If it underflowed to that, labels that a plane separates would seem to have a best fit.
_MOST_MARGIN = 700.0


class _Softplus(ScalarFunction):
    """w log(1 + exp(s z)), with the sign s = 1 − 2 label."""

    vectors = ("labels", "weights")
    is_differentiable = is_strictly_convex = has_epigraph = True

    def value(self, xp: Namespace, z: Array, *data: Array) -> Array:
        labels, weights = data
        return weights * (
            xp.maximum((1 - 2 * labels) * z, 0.0) + xp.log1p(xp.exp(-xp.minimum(xp.abs(z), _MOST_MARGIN)))
        )

    def derivative(self, xp: Namespace, z: Array, *data: Array) -> Array:
        labels, weights = data
        return weights * (1 - 2 * labels) * _sigmoid(xp, (1 - 2 * labels) * z)

    def curvature(self, xp: Namespace, z: Array, *data: Array) -> Array:
        small = xp.exp(-xp.abs(z))
        return data[1] * small / ((1 + small) * (1 + small))

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Array) -> Array:
        """Solve z + step · sigmoid(z) = v. By symmetry z <= 0, where the sigmoid is near the exponential."""
        labels, weights = data
        sign, step = 1 - 2 * labels, step * weights
        is_flipped = sign * v > step / 2
        v = xp.where(is_flipped, step - sign * v, sign * v)
        omega = wright_omega(xp, v + xp.log(step))
        z = xp.where(omega > 1, xp.log(ratio(xp, omega, step)), v - omega)
        for _ in range(_NEWTON_STEPS):
            part = _sigmoid(xp, z)
            z = z - (z - v + step * part) / (1 + step * part * (1 - part))
        return sign * xp.where(is_flipped, -z, z)

    def conjugate(self, xp: Namespace, u: Array, *data: Array) -> Array:
        labels, weights = data
        part = clip(xp, ratio(xp, (1 - 2 * labels) * u, weights), 0.0, 1.0)
        own, other = xp.log(xp.where(part > 0, part, 1.0)), xp.log1p(xp.where(part < 1, -part, 0.0))
        return weights * (part * own + (1 - part) * other)

    def slope_range(self, xp: Namespace, *data: Array) -> tuple[Operand, Operand]:
        labels, weights = data
        return -weights * labels, weights * (1 - labels)

    def epigraph(self, *data: NativeArray) -> Epigraph:
        """exp(−t) + exp(s z − t) <= 1"""
        labels, weights = data
        s, cones = Expressions(labels.size, *[labels.size] * 2), exponential(labels.size)
        (t, share), one = s.own, s.constant(1.0)
        rows = [s.within(cones, -t, one, share), s.within(cones, times(1 - 2 * labels, s.z) - t, one, one - share)]
        return Epigraph(s, rows, times(weights, t))

    def centre(self, xp: Namespace, *data: Array) -> Operand:
        return 2 * data[0] - 1


def _sigmoid(xp: Namespace, z: Array) -> Array:
    small = xp.exp(-xp.abs(z))
    return xp.where(z > 0, 1.0, small) / (1 + small)


class Logistic(SeparableLoss):
    """The term `Σ weights (log(1 + exp z) − labels · z)` of logistic regression, with `z = B @ x`.

    If a plane separates the labels, and nothing else limits x, there is no best fit. The message then says so.

    Parameters
    ----------
    B
        The features, in any form that `A` may take. For an intercept, give it a column of ones.
    labels
        For each row 0 or 1, or a boolean. Labels of −1 and 1 are understood too.
    weights
        Numbers of at least zero. By default all are 1.

    Examples
    --------
    >>> misfit = gpuproj.Logistic([[1], [1], [1], [1]], [1, 1, 1, 0])
    >>> print(np.exp(gpuproj.solve(minimize=misfit).x).round(2))
    [3.]
    """

    labels: Any
    weights: Any
    _function = _Softplus()

    def __init__(self, B: Any, labels: Any, weights: Any = None) -> None:
        super().__init__(B, labels=labels, weights=1 if weights is None else weights)
        self._reject_negative("weights", "a weight cannot be negative")
        with (place := place_of(self.labels)).active():
            xp, given = place.xp, self.labels
            other = 0 if bool(xp.any(given == 0)) else -1
            checks.reject("labels", given, (given != 1) & (given != other), "row", "they must be 0 and 1, or -1 and 1")
            self.labels = xp.maximum(given, xp.zeros_like(given))
