"""The driver's tuned constants. `benchmarks/ablation.py` shows what each heuristic is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Work is in LIMAP's ordinary steps, and time in modelled nanoseconds."""

    horizon: float = 10
    """Progress is slow unless so many more periods like the last would reach the tolerance."""
    growth: float = 1.5
    """After a direct solver's slice, or a restoration, the next waits so many times as long. That bounds their cost."""
    last_resort_time: float = 2e10
    """What a direct solver gets after a stall, when nothing else is left to try."""
    least_period: float = 30
    period: float = 0.1
    """With an objective, LIMAP pauses after this share of its work so far, since each look takes a few products."""
    feasibility_share: float = 0.3
    feasibility_from: float = 200
    """Restoring feasibility may take this share of the work. So may a search for any point, from that work on."""
    wind_down: float = 0.75
    """At this share of a limit feasibility is restored, so that the solve ends with a usable point."""
    far: float = 1e3
    farther: float = 30
    ray_steps: float = 300
    """A ray is sought when x is so many typical lengths away, and again each time that it is so many times farther."""


@dataclass(frozen=True)
class Presolve:
    rounds: int = 12
    progress: float = 0.97
    """A round costs about ten steps. Another follows if it left no more than this share of the rows and columns."""
    compaction: float = 0.7
    """Between rounds, the matrix is copied once no more than this share of them is left."""
    evident_share: float = 0.01
    short_line: float = 40
    """Presolve comes at once if this share of the rows and columns are singletons or fixed, and a typical one has at
    most so many entries. With more columns than rows, half as many entries will do. It then mostly removes much."""
    small: float = 10_000
    """But not with fewer entries than this, where a solve often ends sooner than presolve would."""
    least_steps: float = 50
    steps_an_entry: float = 20
    """Otherwise it waits the first, or the second for each entry of a typical row or column. From the long rows of
    scans and dose matrices it seldom removes anything, and it copies the matrix."""
    entries_a_singleton: float = 1000
    """With an objective, a singleton row that becomes a bound saves about what presolve spends on so many entries."""


@dataclass(frozen=True)
class Simplex:
    most_entries: float = 2_500_000
    most_rows: float = 200_000
    """Beyond these, an iteration is too slow to be worth trying."""
    most_presolved: float = 300_000
    """On more entries than this, HiGHS's own presolve takes seconds and cannot be paused, so it comes second."""
    free_share: float = 0.02
    """Until it has changed this share of the rows, its basis is so sparse that iterations cost next to nothing."""
    usual_iterations: float = 2000
    quick_time: float = 3e9
    """It usually ends within so many iterations, and two more for each row. It does best in one go, so it gets them all
    at once if they take less than this time."""


@dataclass(frozen=True)
class Interior:
    """Times are in nanoseconds, and fitted to the textbook models and the quadratic programs."""

    most_entries: float = 3e7
    most_from_device: float = 1e6
    """Larger problems are not looked at. A device is far quicker than its host, so it hands over only small ones."""
    most_fill: float = 1e8
    """Entries of the factor, which then takes up to 2 GiB."""
    entries_a_row: float = 10
    look_entries_a_row: float = 2
    """A row or a variable costs as much as so many entries: in an iteration, and in the first look."""
    look_time: float = 100
    look_wait: float = 2
    """Building the conic form and estimating its factor takes the first for each entry. LIMAP first gets the second
    times as long, so that a solve which it ends quickly never pays."""
    entry_time: float = 30
    multiplication_time: float = 0.4
    iterations: float = 20
    least_iterations: float = 3
    """It usually takes the first number. It is not started unless the time limit leaves room for the second."""
    share: float = 0.15
    """LIMAP first gets this share of the predicted time. Its own model leaves out much, so in truth that is a third."""
    least_steps: float = 200
    """With an objective LIMAP seldom ends in fewer steps, so a share that gives it fewer is not waited for."""
    tolerance: float = 1e-9
    """Its multipliers then need little repair."""


@dataclass(frozen=True)
class Scaling:
    spread: float = 10
    """Columns whose sizes differ by less than this power of two are left to L-BFGS, which saves a copy of A."""
    most_entries: float = 1_000_000
    """With more, the norms of the columns are not worth a pass, and only the objective can call for scaling."""
    sweeps: int = 8
    """They settle the powers of two, which is all that is kept."""


SCHEDULE, PRESOLVE, SIMPLEX, INTERIOR, SCALING = Schedule(), Presolve(), Simplex(), Interior(), Scaling()
