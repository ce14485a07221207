"""The part of an objective that is a sum over the variables. A bound keeps it as it is, and needs no tangent of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuproj.geometry.scalar import wright_omega
from gpuproj.helpers.arrays import Array, Namespace, Operand, ratio

# A trial step of the dual method may overshoot far. The squares of what it then finds still have to fit into float64.
_MOST_EXPONENT = 300.0


class Link:
    """From the dual method's v, which moves linearly with the multipliers, to x. For a distance they are equal."""

    is_linear = True

    @staticmethod
    def point(xp: Namespace, v: Array) -> Array:
        return v

    @staticmethod
    def slope(xp: Namespace, x: Array) -> Operand:
        """Return the derivative of x by v."""
        return 1.0

    @staticmethod
    def divergence(xp: Namespace, x: Array, v: Array | None, origin: Array) -> Array:
        """Return each variable's share of the objective, for a weight of 1 and but for a constant.

        v is given if no bound has moved x.
        """
        return (x - origin) * (x - origin) / 2


class ExponentialLink(Link):
    """That of an entropy."""

    is_linear = False

    @staticmethod
    def point(xp: Namespace, v: Array) -> Array:
        return xp.exp(xp.minimum(v, _MOST_EXPONENT))

    @staticmethod
    def slope(xp: Namespace, x: Array) -> Operand:
        return x

    @staticmethod
    def divergence(xp: Namespace, x: Array, v: Array | None, origin: Array) -> Array:
        return x * xp.where(x > 0, (xp.log(x) if v is None else v) - origin - 1, 0.0)


class Divergence(NamedTuple):
    """An objective whose sum with gᵀx is least at `link.point(origin − g / weights)`."""

    link: Any
    """A subclass of `Link`."""
    origin: Array
    weights: Operand


class Separable(NamedTuple):
    """`½ Σ weights (x − centre)² + entropy · Σ x (log x − log_prior − 1)`, but for a constant."""

    weights: Array
    centre: Array
    entropy: float = 0.0
    log_prior: Operand = 0.0

    @classmethod
    def sum_of(cls, xp: Namespace, found: Sequence["Separable"], zeros: Array) -> "Separable":
        if len(found) == 1:
            return found[0]
        weights, entropy = sum((each.weights for each in found), zeros), sum(each.entropy for each in found)
        centre = sum((ratio(xp, each.weights, weights) * each.centre for each in found), zeros)
        log_prior = sum(each.entropy / entropy * each.log_prior for each in found if each.entropy)
        return cls(weights, centre, entropy, log_prior)

    def as_divergence(self, xp: Namespace, cost: Array, is_fixed: Array) -> Divergence | None:
        """Return its sum with that cost, if it has only an entropy, or only distances that cover what can move."""
        if self.entropy:
            # A prior of zero has fixed its variable, and its logarithm would turn a step of zero into a NaN.
            origin = xp.where(is_fixed, 0.0, self.log_prior - cost / self.entropy)
            return None if bool(xp.any(self.weights > 0)) else Divergence(ExponentialLink, origin, self.entropy)
        is_distance = bool(xp.all(((self.weights > 0) & (cost == 0)) | is_fixed))
        return Divergence(Link, self.centre, self.weights) if is_distance else None

    def is_curved(self) -> Array:
        """Mark the variables that it holds back, whatever their reduced costs are."""
        return self.weights >= 0 if self.entropy else self.weights > 0

    def slope(self, xp: Namespace, x: Array) -> Array:
        """Return its gradient. At zero an entropy's is infinite, and counts as zero."""
        slope = self.weights * (x - self.centre)
        return xp.where(x > 0, slope + self.entropy * (xp.log(x) - self.log_prior), slope) if self.entropy else slope

    def minimiser(self, xp: Namespace, linear: Array) -> Array:
        """Return where its sum with linearᵀx is least, for the variables that it holds back."""
        if not self.entropy:
            return self.centre - ratio(xp, linear, self.weights)
        v = linear / -self.entropy
        v += self.log_prior
        if not bool(xp.any(self.weights > 0)):
            return xp.exp(v)
        rate = self.weights / self.entropy
        return xp.where(rate > 0, ratio(xp, wright_omega(xp, v + rate * self.centre + xp.log(rate)), rate), xp.exp(v))
