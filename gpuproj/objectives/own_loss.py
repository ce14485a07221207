"""The base class for a user's own loss."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

from gpuproj.constraints.level_set import level_set
from gpuproj.geometry.brackets import FAR, narrowed
from gpuproj.geometry.mapped import OnMatrix
from gpuproj.geometry.scalar import ScalarFunction
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, Operand, clip, ratio
from gpuproj.helpers.foreign import as_given
from gpuproj.objectives.base import PlacedTerm, StackedTerm
from gpuproj.objectives.loss import PlacedLoss
from gpuproj.objectives.loss_checks import check_loss

# The derivative is looked at so far out, for its limits. The first few serve a formula that overflows.
_FAR_POINTS = (30.0, 100.0, 300.0, 1e6, 1e20, 1e75, FAR)
_ROUNDING = 2e-15
# The relative step of the differences that give the second derivative.
_DIFFERENCE = 1e-4
# A kink is sought this many typical sizes around the centre, with so many halvings. A smooth derivative rises by
# far less than the last figure over what is then left of the interval, as a part of its rise over a typical size.
_KINK_REACH, _KINK_HALVINGS, _KINK = 1024.0, 40, 1e-4


class Loss(OnMatrix, StackedTerm):
    """The term `Σ h(z)`, with `z = B @ x`, for a convex function h of your own. A subclass gives h and its derivative.

    Each function gets a whole vector, in the array library that the solve runs on, and works entry by entry. So h may
    differ from row to row. The functions are checked against each other, and for convexity, before each solve.

    A subclass may also define `prox(v, step)`, the z that minimises `step · h(z) + ½ (z − v)²`, and `conjugate(u)`,
    the largest value of `u z − h(z)`. They only save time, since a search finds each.

    Parameters
    ----------
    B
        The matrix or operator, in any form that `A` may take. By default z is x itself.

    Attributes
    ----------
    domain
        The pair `(low, high)` outside which h is infinite. Each is a number, a vector or `None`. The functions are
        only called within it, and may return an infinity at its ends.

    Examples
    --------
    >>> class Exponential(gpuproj.Loss):
    ...     def value(self, z):
    ...         return np.exp(z)
    ...
    ...     def derivative(self, z):
    ...         return np.exp(z)
    >>> print(gpuproj.solve(minimize=Exponential([[1], [-2]])).x.round(2))
    [0.23]
    """

    B: Any = None
    domain: tuple[Any, Any] = (None, None)
    _may_be_negative = True

    def __init__(self, B: Any = None) -> None:
        if B is not None:
            self._take_matrix(B)

    @abstractmethod
    def value(self, z: Any) -> Any:
        """Return h at each entry of z."""

    @abstractmethod
    def derivative(self, z: Any) -> Any:
        """Return h′ at each entry of z. At a kink, any slope between the two will do."""

    def _domain_of_x(self) -> tuple[Any, Any] | None:
        return self._checked_domain() if self.B is None else None

    def _checked_domain(self) -> tuple[Any, Any]:
        if not (isinstance(self.domain, tuple | list) and len(self.domain) == 2):
            raise TypeError(f"domain of {type(self).__name__} must be a pair (low, high), not {self.domain!r}")
        return self.domain[0], self.domain[1]

    def _part(self, factor: float) -> Part:
        return Part(self._placed, self, self.B, factor, object())

    def _placed(self, group: Group) -> PlacedTerm:
        return PlacedLoss(group, _UsersFunction(self, group))

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return level_set(self, lambda group: _UsersFunction(self, group), limit, name)


class _UsersFunction(ScalarFunction):
    """It finds by searches what the user has not given. Those run in float64, whatever the solve does."""

    is_compiled = False
    is_differentiable = True

    def __init__(self, loss: Loss, group: Group) -> None:
        self._loss, self._backend, self._device = loss, group.backend, group.setting.device
        self._dtype, self.name, unit = group.dtype, type(loss).__name__, "column" if loss.B is None else "row of B"
        names = f"domain[0] of {self.name}", f"domain[1] of {self.name}"
        self._low, self._high = checks.interval(
            names, *loss._checked_domain(), group.runs.total, unit, group.backend.place
        )
        if group.dtype == group.backend.xp.float64 and group.setting.units is None:
            given = [name for name in ("prox", "conjugate") if self._has(name)]
            check_loss(self._backend, self.name, self._call, given, self._low, self._high)

    def _has(self, name: str) -> bool:
        return callable(getattr(self._loss, name, None))

    def _call(self, name: str, *vectors: Array) -> Array:
        xp, first = self._backend.xp, vectors[0]
        found = getattr(self._loss, name)(*(as_given(xp.asarray(each, copy=True), self._device) for each in vectors))
        found = self._backend.place.put(checks.real_array(f"{name} of {self.name}", found), first.dtype)
        if tuple(found.shape) != tuple(first.shape):
            raise ValueError(
                f"{name} of {self.name} must work entry by entry, "
                f"and return shape {tuple(first.shape)}, not {tuple(found.shape)}"
            )
        return xp.asarray(found)

    def value(self, xp: Namespace, z: Array, *data: Any) -> Array:
        return self._call("value", z)

    def derivative(self, xp: Namespace, z: Array, *data: Any) -> Array:
        return self._call("derivative", z)

    def domain(self, xp: Namespace, *data: Any) -> tuple[Operand, Operand]:
        return xp.astype(self._low, self._dtype), xp.astype(self._high, self._dtype)

    def prox(self, xp: Namespace, v: Array, step: Array, *data: Any) -> Array:
        """The answer lies between v and a whole gradient step from there."""
        if self._has("prox"):
            return clip(xp, self._call("prox", v, step), self._low, self._high)
        near = clip(xp, v, self._low, self._high)
        far = clip(xp, v - step * self.derivative(xp, near), self._low, self._high)
        low = xp.where(xp.isnan(far), self._low, xp.minimum(near, far))
        high = xp.where(xp.isnan(far), self._high, xp.maximum(near, far))
        found = narrowed(self._backend, lambda z: z - v + step * self.derivative(xp, z), low, high)
        return xp.where(xp.abs(found.at_low) < FAR, found.low, found.high)

    def conjugate(self, xp: Namespace, u: Array, *data: Any) -> Array:
        found = self._call("conjugate", u) if self._has("conjugate") else None
        if found is not None and bool(xp.all(xp.isfinite(found))):
            return found
        return xp.astype(self._conjugate_by_search(xp, xp.astype(u, xp.float64)), u.dtype)

    def _conjugate_by_search(self, xp: Namespace, u: Array) -> Array:
        """Bound it from above by the tangent at either end of a bracket that surely holds the maximum."""
        low, high, at_low, at_high = narrowed(
            self._backend, lambda z: self.derivative(xp, z) - u, self._low, self._high
        )
        is_sure = ((at_low <= 0) | (low == self._low)) & ((at_high >= 0) | (high == self._high))
        least = xp.full_like(u, math.inf)
        for z, slope in ((low, at_low), (high, at_high)):
            value, beyond = self.value(xp, z), xp.where(high > low, xp.abs(slope) * (high - low), 0.0)
            found = u * z - value + beyond + _ROUNDING * (xp.abs(u * z) + xp.abs(value))
            least = xp.where(is_sure & (xp.abs(found) < math.inf) & (found < least), found, least)
        return least

    def slope_range(self, xp: Namespace, *data: Any) -> tuple[Operand, Operand]:
        return xp.astype(self._limits[0], self._dtype), xp.astype(self._limits[1], self._dtype)

    @cached_property
    def _limits(self) -> list[Array]:
        """A slope that has stopped rising is the limit. One that still rises has zero or infinity as its limit."""
        xp, limits = self._backend.xp, []
        for sign, edge in ((-1, self._low), (1, self._high)):
            before = last = xp.full_like(edge, math.nan)
            for far in _FAR_POINTS:
                slope = sign * self.derivative(xp, clip(xp, xp.full_like(edge, sign * far), self._low, self._high))
                # A slope that falls again has overflowed on the way.
                is_sound = ~xp.isnan(slope) & ~(slope < last - _ROUNDING * xp.abs(last))
                before, last = xp.where(is_sound, last, before), xp.where(is_sound, slope, last)
            is_level = xp.isfinite(last) & (last - before <= _ROUNDING * xp.abs(last))
            limit = xp.where(is_level, last, xp.where(last <= 0, xp.zeros_like(last), math.inf))
            limits.append(sign * xp.where(xp.isinf(edge), limit, math.inf))
        return limits

    def centre(self, xp: Namespace, *data: Any) -> Array:
        return xp.astype(self._centre, self._dtype)

    @cached_property
    def _centre(self) -> Array:
        """The minimiser if there is one, and else a point of the domain near zero."""
        xp, low, high, (least, most) = self._backend.xp, self._low, self._high, self._limits
        root, room = (
            narrowed(self._backend, lambda z: self.derivative(xp, z), low, high).high,
            xp.minimum((high - low) / 2, 1.0),
        )
        has_root = (least < 0) & (most > 0) & (xp.abs(root) < FAR**0.5)
        return xp.where(has_root, root, clip(xp, xp.zeros_like(low), low + room, high - room))

    @cached_property
    def _size(self) -> float:
        """That of a typical z."""
        size = float(self._backend.xp.max(self._backend.xp.abs(self._centre)))
        return size if size > FAR**-0.5 else 1.0

    def curvature(self, xp: Namespace, z: Array, *data: Any) -> Array:
        exact = xp.astype(z, xp.float64)
        step = _DIFFERENCE * xp.minimum(xp.abs(exact) + self._size, xp.minimum(exact - self._low, self._high - exact))
        found = ratio(xp, self.derivative(xp, exact + step) - self.derivative(xp, exact - step), 2 * step)
        return xp.astype(xp.where(found > 0, found, 0.0), z.dtype)

    def has_kinks(self, xp: Namespace, least: Array, most: Array, *data: Any) -> bool:
        """Follow the half of an interval in which the derivative rises more, and see whether a jump is left."""
        least, most, reach = xp.astype(least, xp.float64), xp.astype(most, xp.float64), _KINK_REACH * self._size
        low, high = (clip(xp, self._centre + each, least, most) for each in (-reach, reach))
        at_low, at_high = self.derivative(xp, low), self.derivative(xp, high)
        for halving in range(_KINK_HALVINGS):
            if 2**halving <= 2 * _KINK_REACH:
                rise = at_high - at_low
            middle = (low + high) / 2
            found = self.derivative(xp, middle)
            is_left = found - at_low > at_high - found
            low, at_low = xp.where(is_left, low, middle), xp.where(is_left, at_low, found)
            high, at_high = xp.where(is_left, middle, high), xp.where(is_left, found, at_high)
        self.is_differentiable = not bool(xp.any(at_high - at_low > _KINK * rise + 1e-9 * xp.abs(at_high)))
        return not self.is_differentiable
