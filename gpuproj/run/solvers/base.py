"""What the driver needs from a solver."""

import contextvars
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from gpuproj.helpers.arrays import Array, NativeArray
from gpuproj.helpers.extras import is_installed
from gpuproj.methods.base import Duals
from gpuproj.result import restart_of
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import DIRECT
from gpuproj.run.verify import Measurement

Outcome = TypeVar("Outcome")


class Candidate(NamedTuple):
    """In the user's variables, on the user's unit rows, and on any device. Any part may be missing. None is trusted."""

    x: NativeArray = None
    certificate: NativeArray = None
    """Multipliers that may prove infeasibility. x is then where they were found, if that is known."""
    duals: Duals | None = None
    ray: Array | None = None
    is_final: bool = False
    """Whether the duals will get no better, which makes them worth a full repair."""
    bound: tuple[Array, Array] | None = None
    """A point, and multipliers for a `Stack` with terms that should prove a bound as they are."""
    restart: tuple[Any, ...] | None = None
    """A direct solver's name, and then what it needs to go on from here in a later solve. It is plain data."""


class Solver(ABC):
    name: str
    work = 0.0
    """So far, in LIMAP's ordinary steps. It is a model, so that no answer depends on the machine's speed."""
    time = 0.0
    """The same in modelled nanoseconds, if the direct solvers wait for this one."""
    is_finished = has_certificate = False

    def has_reached(self, work: float) -> bool:
        """Say whether it has done so much work, and can pause."""
        return self.work >= work

    @abstractmethod
    def advance(self, budget: float) -> Candidate:
        """Go on for about so much work, or until there is something to verify. Each call makes progress."""

    def note_verdict(self, point: Measurement) -> None:
        """What the verifier made of the last candidate's x."""
        return

    def best_so_far(self) -> list[Candidate]:
        """Offer its best points to a solve that ends with no verdict, even by Ctrl-C."""
        return []


class DirectSolver(Solver):
    """One that factorises, on the host and in a single process. It starts out finished if the problem does not suit.

    Its `budget` is the work that LIMAP has had so far. If it does not take the objective, only slow periods count.
    """

    module = "scipy"
    """What has to be installed for it."""
    takes_objective = False
    """If not, it looks only for a point or a certificate."""
    stands_in_for: tuple[str, ...] = ()
    """The solvers whose problems it takes if they fail."""
    is_midway = False
    """Whether its last slice ran out of budget."""
    wait = 0.0
    """The modelled nanoseconds that LIMAP gets, in all, before this solver's next turn."""
    _is_missing = False
    ray: Array | None = None
    """Its last, which gets a repair if it fails the verifier."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared

    def is_available(self) -> bool:
        if not self.is_finished and not is_installed(self.module):
            self._is_missing = self.is_finished = True
        return not self.is_finished

    def is_missing(self) -> bool:
        """Whether it would suit the problem, but is not installed."""
        return not self.is_available() and self._is_missing

    def expect(self, time: float) -> None:
        """The one rule for all: LIMAP first gets a share of the predicted time, unless that could hardly be enough.

        One that gave the answer that is the start goes first again. A callback expects to see some of LIMAP's steps.
        """
        options, system, time = self.prepared.options, self.prepared.system, DIRECT.fixed_time + time
        has_triples = any(each.slows_limap for each in system.all_sets)
        steps = min(DIRECT.least_steps_with_triples if has_triples else DIRECT.least_steps, options.max_iter)
        goes_first = time <= steps * system.step_time or last_method(self.prepared) in (self.name, *self.stands_in_for)
        self.wait = 0.0 if goes_first and system.terms and options.callback is None else DIRECT.share * time


def last_method(prepared: Prepared) -> str | None:
    """Return the solver that found the start, if that is the best point of a problem of this shape."""
    warm, (m, n) = prepared.options.warm, prepared.system.matrix.shape
    # With no iterations allowed, the user wants the start itself measured.
    if warm is None or not warm.success or warm.multipliers is None or not prepared.options.max_iter:
        return None
    return warm.method if warm.multipliers.shape[0] >= m and warm.x.shape[0] == n else None


def restart_for(prepared: Prepared, name: str) -> tuple[Any, ...] | None:
    """Return what the start has for that solver to go on from."""
    found = restart_of(prepared.options.warm) if last_method(prepared) and prepared.options.warm else None
    return found[1:] if found is not None and found[0] == name else None


def in_a_thread(job: Callable[[], Outcome], cancel: Callable[[], object]) -> Outcome:
    """Run a job while this thread waits, since Python sees Ctrl-C only between its own steps."""
    with ThreadPoolExecutor(1, "gpuproj direct solver") as pool:
        try:
            return pool.submit(contextvars.copy_context().run, job).result()
        except BaseException:
            cancel()
            raise


class Proposal(Solver):
    """A candidate that took no search, such as a conflict that presolve came upon."""

    def __init__(self, name: str, candidate: Candidate) -> None:
        self.name, self._candidate = name, candidate

    def advance(self, budget: float) -> Candidate:
        self.is_finished = True
        return self._candidate
