"""The point within the bounds that is nearest to the rows and sets, in the sum of squares.

It is the same iteration with two changes. Only the bounds get multipliers, and the point follows x, which makes it the
proximal point method. At the end the forces cancel, and so they prove that there is no solution, unless they vanish.
"""

from gpuproj.backends.protocol import Pass
from gpuproj.helpers.arrays import Array, Namespace, ratio
from gpuproj.methods.batched_newton.method import BatchedNewton, NewtonMeasures


class BatchedCompromise(BatchedNewton):
    """Its metric is Euclidean. The measure `error` is what is left of the forces, as a part of their length."""

    @property
    def y(self) -> Array:
        return self._backend.xp.concat([each.force for each in self._penalties], axis=1)

    def _take_multipliers(self, is_due: Array, growth: Array) -> None:
        # The multipliers of the bounds balance the soft penalties, so they grow with σ.
        super()._take_multipliers(is_due, 1 + 0 * growth)
        self._away = (1 - is_due) * self._away

    def _measure(self) -> None:
        xp, soft = self._backend.xp, self._misses([each for each in self._penalties if each.is_soft])
        given = self._forces(), self._away, self._sigma, self.x
        self._unsolved, moved, left, x_size = self._backend.fused_items(_measured, *given)
        hard = sum((each.misses.squares for each in self._penalties if not each.is_soft), 0 * moved)
        self._squares = hard + moved / self._sigma
        error = ratio(xp, left + xp.sqrt(hard), xp.sqrt(soft.squares))
        self.measures = NewtonMeasures(soft.residual, soft.slackness, error, x_size, soft.squares, self._setbacks)


def _measured(xp: Namespace, forces: Array, away: Array, sigma: Array, x: Array) -> Pass:
    gradient = away + sigma * forces
    return (), (gradient * gradient, away * away), (xp.abs(forces), xp.abs(x))
