"""The iteration log. Its lines go to the logger `gpuproj`, and with `verbose` to standard output as well."""

import logging
import math

_LOGGER = logging.getLogger("gpuproj")
_COLUMNS = "{:>9}  {:<8}{:>10}{:>16}{:>16}{:>9}"
# The table gets a row each time that the iterations have grown by this factor, and whenever the solver changes.
_GROWTH = 1.3


class Log:
    def __init__(self, *, verbose: bool = False, is_on: bool = False) -> None:
        self._verbose, self._is_on = verbose, is_on and (verbose or _LOGGER.isEnabledFor(logging.INFO))
        self._due, self._solver, self._last = 0.0, "", list[object]()
        self._notices: set[str] = set()

    def __bool__(self) -> bool:
        return self._is_on

    def line(self, text: str) -> None:
        if self._is_on:
            _LOGGER.info("%s", text)
            if self._verbose:
                print(text, flush=True)

    def notice(self, text: str) -> None:
        """Only the first time."""
        if text not in self._notices:
            self._notices.add(text)
            self.line(text)

    def is_due(self, iteration: int, solver: str) -> bool:
        return self._is_on and (iteration >= self._due or solver != self._solver)

    def row(
        self, iteration: int, solver: str, violation: float, objective: float, bound: float, seconds: float
    ) -> None:
        if not self._solver:
            self.line(_COLUMNS.format("iteration", "solver", "violation", "objective", "bound", "seconds"))
        self._due, self._solver = _GROWTH * iteration + 1, solver
        values = ("-" if math.isnan(value) else f"{value:.7g}" for value in (objective, bound))
        if (cells := [iteration, solver, f"{violation:.2e}", *values]) != self._last:
            self._last = cells
            self.line(_COLUMNS.format(*cells, f"{seconds:.3f}"))
