"""The driver's tuned constants. `benchmarks/ablation.py` shows what each heuristic is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Work is in LIMAP's ordinary steps, and time in modelled nanoseconds."""

    review_steps: float = 40
    review_time: float = 5e6
    """With no objective, progress is judged over a period of so many steps, or of that time if it is longer."""
    horizon: float = 20
    """Progress is slow unless so many more periods like the last would reach the tolerance."""
    growth: float = 1.5
    """A slice of the simplex, a restoration or a review of the dual method waits for the work to grow so much."""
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
    nonconvex_growth: float = 3
    """Beside a `Quota`, a solve ends if its work has grown by this factor and found no better solution."""
    relaxed_share: float = 0.2
    """The relaxation of a `Quota` is solved to this part of the gap that it is going to leave anyway."""
    relaxed_steps: float = 1000
    """It gets as many iterations as the solve has had, and at least these."""
    vanished: float = 1e-12
    """An objective has vanished at this part of its typical change, and so has an entry at this part of the largest."""
    far: float = 1e3
    farther: float = 30
    ray_steps: float = 300
    """A ray is sought when x is so many typical lengths away, and again each time that it is so many times farther."""


@dataclass(frozen=True)
class Restarts:
    """For a nearest point that is within the gap, but not yet right in every entry."""

    penalty_growth: float = 1e4
    """A penalty that has grown by this factor has cost x as many digits, and L-BFGS its conditioning."""
    patience: float = 1.5
    """Such a run, or one in float32, may go on until its work has grown by this factor. It mostly ends by then."""
    most: int = 3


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
class Direct:
    share: float = 0.5
    """LIMAP first gets this share of a direct solver's predicted time. With the looks at its points and the hand-over,
    the solve then takes at most about twice as long as the direct solver alone."""
    least_steps: float = 400
    """With an objective LIMAP seldom ends in fewer steps, so a solver that is predicted to take less goes first."""
    least_steps_with_triples: float = 2000
    """The same with exponential or power cones, whose entries are mostly of very different sizes."""
    fixed_time: float = 1e6
    """What handing over the smallest model takes."""
    instant: float = 5e6
    """A solve of fewer nanoseconds is over before Ctrl-C could matter, and so needs no thread."""


@dataclass(frozen=True)
class Dual:
    least_size: float = 200_000
    """On a smaller problem Python's own time is most of a step, and the dual's is no less than LIMAP's."""
    violated_share: float = 0.25
    """If the point violates rows with a smaller share of the entries, LIMAP's working set gains more."""
    horizon: float = 60
    """It gives up unless so many more periods like the last would reach the tolerance. Scans take twenty, unevenly."""
    most_pairs: int = 50
    entries_a_pair: int = 10
    """An entropy's rows are mostly few and long. L-BFGS keeps a pair for so many entries of each, up to the first."""
    stricter: float = 0.01
    """If the verifier rejects its answer, it tries once more with this part of the tolerances."""


@dataclass(frozen=True)
class Batches:
    chunk_bytes: float = 2**28
    bytes_an_entry: float = 240
    """A chunk takes up to the first. An item takes the second for each row and each variable."""
    device_share: float = 0.5
    """On a device it takes up to this share of the memory that is free."""
    least_lines: float = 50_000
    least_entries: float = 5e6
    """Over all its items, a batch with fewer rows and variables and fewer entries takes the host about 15 ms. So do the
    thousand launches that a device would need."""
    chunk_time: float = 3e8
    """The nanoseconds that a chunk's solves with the equations' factor may take, since nothing cuts them short."""
    strictness: float = 0.5
    """The method aims for this part of the tolerances, since clipping to the bounds afterwards costs some."""
    stricter: float = 0.03
    strictest: float = 1e-4
    rounds: int = 10
    """An item that the verifier rejects is tried with so much less, down to the second figure, in so many rounds."""
    far: float = 10
    """A point is far if it is so many times as large as any side or bound. If it lags, it gets a continuation."""
    spread_rounding: float = 1e-14
    """A far point gets that at once if this part of its largest entry is above the tolerance."""
    stage_factor: float = 10
    stage_tolerance: float = 1e-2
    """Each stage moves the point out by up to the first, and is solved to this part of the set's size."""
    most_cancelling: float = 1e5
    """With A in float32, multipliers of so many times the move would turn its rounding into a hundredth of that."""
    dropped_share: float = 0.25
    """Items that are done leave once they are this share of those that are left."""
    steps_a_read: int = 10
    """On a device."""
    most_reduced: int = 10_000_000
    """Entries of the rows and bounds in the null space of the equations, and of its basis."""
    dense_work: float = 2e7
    dense_share: float = 0.1
    most_dense_work: float = 2e10
    """Equations get a dense factor up to the first number of multiplications, or the last with that share filled."""
    most_normal_entries: float = 2e7
    """Of E Eᵀ, for a sparse factor."""
    factor_time: float = 3e9
    factor_time_an_item: float = 3e7
    most_factor_time: float = 2e10
    """Nothing can cut a factor short. So it may be predicted to take the first number of nanoseconds, or the second for
    each item, which is about what one then costs without it, up to the last."""
    factor_share: float = 0.5
    """And at most this share of the time that is left."""
    first_turn: int = 400
    turn_growth: int = 4
    turn_share: float = 0.5
    """With a time limit, an item that others wait for gets so many steps, which are enough for most, and at most this
    share of the time that is left. Each later turn is so many times as long."""
    diverging: float = 100
    """Multipliers are taken to diverge once their products with the misses are so many times the objective."""
    moderate: float = 1e6
    """Multipliers that are more than so many times the pull of the metric have diverged, and are no start."""
    working_set_from: float = 5000
    """Entries in the null space, from which only the rows that some item violates are used."""


@dataclass(frozen=True)
class BatchNewton:
    """Penalties are relative to the metric."""

    most_variables: int = 256
    most_work: float = 4e7
    """Up to so many variables, and multiplications for its matrix, each item has a dense factor."""
    most_variables_first: int = 24
    """With a matrix for each item and up to so many variables, it goes before the dual method."""
    bytes_an_entry: float = 32
    """Of an item's dense matrices."""
    least_dual_steps: int = 200
    dual_steps_a_variable: int = 4
    """With a factor it costs about as much as so many steps of the dual method, which gets no more in a round."""
    with_factor: tuple[float, float] = 100, 100
    without_factor: tuple[float, float] = 10, 5
    """The first penalty, and its growth at each update. Conjugate gradients slow down as it grows."""
    most: float = 1e10
    most_for_compromise: float = 1e8
    most_with_sets: float = 1e8
    projection_error: float = 2e-13
    """That of a set's search, as a part of its point. Times the penalty, it also has to stay below the gap."""
    bounds_weight: float = 100
    """In a compromise the bounds count so many times as much as the rows, so that their multipliers settle at once."""
    most_steps: int = 80
    most_products: int = 1000
    setbacks: int = 2
    """An item lags after so many steps, products of conjugate gradients, or setbacks in a row."""
    most_backward_products: int = 100_000
    """No other solver takes a linearised set."""
    cancelled: float = 4e-16
    noise: float = 1e-13
    """A compromise is done when its forces cancel to the first part. Those below the second part are dropped."""
    clear_violation: float = 10
    """A compromise that misses by less than so many times the tolerance may have a solution beside it."""


@dataclass(frozen=True)
class Simplex:
    """Times are in nanoseconds, and fitted to the linear programs."""

    most_entries: float = 2_500_000
    most_rows: float = 200_000
    """Beyond these, an iteration is too slow to be worth trying."""
    least_presolved: float = 300
    most_presolved: float = 300_000
    """On fewer entries HiGHS's own presolve saves nothing. On more it takes seconds and cannot be paused. So there it
    comes second."""
    load_time: float = 500
    """For each entry."""
    iteration_time: float = 20_000
    line_time: float = 4
    entry_time: float = 1.5
    """An iteration takes the first, the second for each row and column, and the third for each entry."""
    free_share: float = 0.02
    """Until it has changed this share of the rows, its basis is so sparse that iterations cost next to nothing."""
    rows_a_column: float = 5
    """It is predicted to take an iteration for each row, or so many for each column."""
    usual_iterations: float = 2000
    quick_time: float = 6e9
    """It usually ends within so many iterations, and two more for each row. It does best in one go, so it gets them all
    at once if they take less than this time."""
    linear_share: float = 10
    """With a linear objective it is mostly the better, so its slices are so many times LIMAP's."""


@dataclass(frozen=True)
class Interior:
    """Times are in nanoseconds, and fitted to the textbook models and the quadratic programs."""

    most_entries: float = 3e7
    most_from_device: float = 1e6
    """Larger problems are not looked at. A device is far quicker than its host, so it hands over only small ones."""
    most_fill: float = 1e8
    """Entries of the factor, which then takes up to 2 GiB."""
    copies_of_a_square: float = 4
    """The dense block for a cone of matrices is in the factor, and takes as much memory so many times again."""
    entries_a_row: float = 4
    """A row or a variable costs an iteration as much as so many entries."""
    entry_time: float = 25
    multiplication_time: float = 0.4
    supernodal_time: float = 0.1
    supernodal_from: float = 500
    """With so many multiplications for each entry of the factor, it is made in dense blocks, at the lesser time."""
    iterations: float = 20
    least_iterations: float = 3
    """It usually takes the first number. It is not started unless the time limit leaves room for the second."""
    nodes_a_cone: int = 4
    with_many_cones: float = 1.5
    """A loss has so many rows and variables for each entry. Their cones take so many times the iterations."""
    model_time: float = 300
    """For each entry, to build the model and to estimate its factor."""
    ordering_time: float = 300
    fill_time: float = 10
    ordering_wait: float = 10
    """The ordering takes the first for each entry, and the second for each of the factor. The estimate can be far too
    high, so the ordering is paid for once LIMAP has had so many times as long."""
    quick_ordering: float = 2e7
    """But one that takes less than this is not waited for: LIMAP's steps on such a model take longer than modelled."""
    ordered_at_once: int = 750
    """With so few rows and variables even a dense factor is ordered in 3 ms, and an estimate takes half of that."""
    most_kept: float = 1e7
    """Between warm solves, a problem keeps a factor of up to so many entries, which take about 200 MB."""
    tolerance: float = 1e-9
    second_order_tolerance: float = 1e-11
    """Its multipliers then need little repair. On second-order cones one takes longer than two more iterations."""
    strict: float = 1e-13
    """If its answer gives no verdict, it tries again with this regularisation and tolerance for infeasibility. That
    suits ill-conditioned rows, but breaks down more often than its defaults do."""


@dataclass(frozen=True)
class Pivoting:
    most_time: float = 3e9
    """Of the interior-point method that gave the start, in nanoseconds. A factor takes about a twentieth of that, and
    nothing can cut it short."""
    rounds: int = 12
    """So many cost about half an interior-point solve. An active set that has not settled by then mostly cycles."""
    tolerance: float = 1e-3
    noise: float = 1e-12
    """A row is taken in if it is violated by the first part of the tolerance. It is let go if its multiplier is
    negative by the second part of the largest."""
    regularisation: float = 1e-8
    """Of the factor, which has no pivoting. Rows and curvatures have a typical size of 1."""
    refinements: int = 8
    settled: float = 1e-11
    """Refinement ends after so many solves, or once one changes the answer by this part. The next would be rounding."""


@dataclass(frozen=True)
class Scaling:
    spread: float = 10
    """Columns whose sizes differ by less than this power of two are left to L-BFGS, which saves a copy of A."""
    most_entries: float = 1_000_000
    """With more, the norms of the columns are not worth a pass, and only the objective can call for scaling."""
    sweeps: int = 8
    """They settle the powers of two, which is all that is kept."""


SCHEDULE, RESTARTS, PRESOLVE, SCALING, BATCH = Schedule(), Restarts(), Presolve(), Scaling(), Batches()
DIRECT, DUAL, SIMPLEX, INTERIOR, BATCH_NEWTON = Direct(), Dual(), Simplex(), Interior(), BatchNewton()
ACTIVE_SET = Pivoting()
