"""The items that the batch's own methods have left, each by the single solver."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from gpuproj.helpers.arrays import to_host
from gpuproj.objectives import Distance, Squares, Term
from gpuproj.problem import Problem, home_of, with_matrix
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.options import BACKENDS, Options
from gpuproj.run.settings import BATCH


class Stragglers:
    """With a time limit the items take turns that grow, so that a hard one leaves time for the others."""

    def __init__(self, batch: Batch, backend: str, options: Options, solve: Callable[..., Result]) -> None:
        self._batch, self._options, self._solve = batch, options, solve
        self._backend = options.backend or (backend if backend in BACKENDS else None)
        self._finished, self._waiting = dict[int, Result](), dict[int, Result]()
        """The second are those whose last turn was cut short."""

    def finish(self, steps_taken: dict[int, int], is_over: Callable[[], bool], count: Callable[[int], object]) -> None:
        """Solve those items, which have had so many steps in the batch."""
        items, turn = list(steps_taken), math.inf if self._options.deadline == math.inf else BATCH.first_turn
        while items:
            for item in items:
                if is_over():
                    return
                is_last = len(self._finished) == len(steps_taken) - 1
                self._take_turn(item, self._options.max_iter - steps_taken[item], math.inf if is_last else turn)
                count(item in self._finished)
            items, turn = list(self._waiting), BATCH.turn_growth * turn

    def results(self, ending: Status) -> dict[int, Result]:
        """Return every item's latest result. One that was waiting for a turn has met the batch's ending."""
        cut = {
            item: dataclasses.replace(
                result,
                status=result.status if result.status is Status.FEASIBLE else ending,
                message=messages.with_ending(result.message, ending),
            )
            for item, result in self._waiting.items()
        }
        return self._finished | cut

    def _take_turn(self, item: int, most_steps: float, turn: float) -> None:
        options, earlier, (problem, point) = self._options, self._waiting.get(item), self._problem_of(item)
        steps_before = 0 if earlier is None else earlier.iterations
        steps, seconds = min(turn, most_steps - steps_before), max(0.0, options.deadline - time.perf_counter())
        seconds *= 1 if turn == math.inf else BATCH.turn_share
        found = self._solve(
            A=problem, x0=earlier or point, tol=options.tol, gap=options.gap, abs_gap=options.abs_gap,
            kernels=options.kernels, backend=self._backend, compromise=options.compromise,
            max_iter=None if steps == math.inf else steps, time_limit=seconds,
        )  # fmt: skip
        found = self._unless_imprecise(found)
        total = steps_before + found.iterations
        was_cut = turn < math.inf and total < most_steps and (found.iterations >= turn or found.seconds >= seconds)
        is_waiting = was_cut and found.status not in (Status.OPTIMAL, Status.INFEASIBLE)
        self._waiting.pop(item, None)
        (self._waiting if is_waiting else self._finished)[item] = dataclasses.replace(found, iterations=total)

    def _unless_imprecise(self, found: Result) -> Result:
        """With a dense metric the single solver goes by the gap alone. So the gap has to vouch for every entry."""
        metric, options = self._batch.dense_metric, self._options
        if metric is None or found.status is not Status.OPTIMAL:
            return found
        assert found.objective is not None and found.bound is not None and found.gap is not None
        # By strong convexity, an entry's squared error is at most twice the gap times that entry of M⁻¹.
        largest_inverse = np.square(to_host(metric.root)).sum(axis=1).max()
        error = math.sqrt(2 * (found.objective - found.bound) * largest_inverse)
        if error <= max(options.gap * abs(to_host(found.x)).max(), options.tol):
            return found
        figures = found.violation, found.objective, found.bound, found.gap
        message = messages.best_point(options, Status.STALLED, *figures, is_nearest=True)
        return dataclasses.replace(found, status=Status.FEASIBLE, message=message)

    def _problem_of(self, item: int) -> tuple[Problem, object]:
        batch, problem, home = self._batch, self._batch.problem, home_of(self._batch.problem)
        with home.active():
            own = batch.part(slice(item, item + 1), home)
            point, lower, upper, low, high, _, weights, matrix, *_ = (
                each if each is None or each.ndim == 1 else each[0, ...] for each in own
            )
            distance: Term = Distance(point, weights)
            if batch.dense_metric is not None:
                metric = batch.metric(None, home)
                assert metric.root is not None
                factor = metric.times(metric.root.T)
                distance = Squares(factor, factor @ own.points[0, :])
        problem = problem if matrix is None else with_matrix(problem, matrix)
        return problem.replace(lower=lower, upper=upper, bounds=(low, high), minimize=distance), point
