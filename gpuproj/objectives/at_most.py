"""A limit on a term."""

import math
from typing import Any, Self

from gpuproj.constraints.base import Constraint
from gpuproj.geometry.stacking import Part
from gpuproj.helpers import checks
from gpuproj.objectives.base import Summand, with_data_of


class AtMost(Constraint):
    """The constraint that a term is at most a limit.

    It counts as met when the term exceeds the limit by at most `tol` of the limit's size, or by `tol` if that is zero.
    A norm keeps the rule of `NormBound`.

    Parameters
    ----------
    term
        One loss, `Squares`, `Norm`, `PowerMean` or `TotalVariation`, with a positive factor if you like.
    limit
        The most that it may be.
    name
        What the report calls it. The report gives the excess and the cost of the term without its factor.

    Examples
    --------
    >>> likely = gpuproj.AtMost(gpuproj.Poisson([[1]], [4]), 0.5)
    >>> print(gpuproj.solve(constraints=[likely], minimize=gpuproj.Linear(1)).x.round(2))
    [2.32]
    """

    def __init__(self, term: Any, limit: float, *, name: str | None = None) -> None:
        if not isinstance(term, Summand):
            raise TypeError(f"AtMost takes a term such as Poisson(B, counts), not {term!r}")
        (self.factor, self.term), *others = (whole := term.as_objective()).terms
        if others or whole.constant or not self.factor:
            raise ValueError(f"AtMost takes one term with a positive factor, not {whole!r}")
        self.limit, self.name = (
            checks.real_number("limit", limit, -math.inf),
            name or f"{type(self.term).__name__} limit",
        )
        if self.limit < 0 and not self.term._may_be_negative:
            raise ValueError(f"limit is {limit!r}, but {type(self.term).__name__} is never negative")
        self.size, self.data, self.tensor_device = self.term.size, self.term.data, self.term.tensor_device
        self.as_parts()

    @property
    def B(self) -> Any:
        return getattr(self.term, "B", None)

    def as_parts(self) -> list[Part]:
        return self.term._at_most(self.limit / self.factor, self.name)

    def _titled_labels(self) -> dict[str, Any]:
        return self.term._titled_labels()

    def in_order_of(self, columns: Any) -> Self:
        return with_data_of(type(self), self, term=self.term.in_order_of(columns))
