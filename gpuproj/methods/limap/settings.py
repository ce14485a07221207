"""LIMAP's tuned constants. `benchmarks/ablation.py` shows what each heuristic is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outer:
    least_steps: int = 20
    most_steps: int = 100
    share: float = 0.1
    """An outer iteration follows this share of the steps so far, within those limits. It ends the drift of z too."""
    look_cost: float = 3
    """In steps: with an objective, it and the verifier's look at the gap."""
    first_steps: int = 10
    passes: float = 4
    share_with_working_set: float = 0.25
    """The first working sets are soon out of date. Later ones are used for so many passes, or that larger share."""
    newton_steps: int = 4
    """Newton's steps cost far more than it does, so it follows so few of them."""
    failures: int = 2
    stalled_failures: int = 20
    """So many steps in a row that do not lower f bring it on at once. Near its least value f stops changing long before
    the gradient does, so after a stall there may be so many more."""
    stalls: int = 3
    """So many outer iterations in a row that find no lower f end a stage."""
    stagnation: float = 0.5
    """A certificate is sought only once an outer iteration leaves more than this part of f."""
    working_set_from: float = 200_000
    """With fewer entries the products are not where the time goes, so there is no working set."""
    working_share: float = 0.5
    """Nor is there one if it would have more than this share of the entries."""
    margin: float = 0.05
    """A row this near to a side is in the working set, as a part of the largest distance."""
    warm: float = 0.02
    warm_margin: float = 10
    """A start with less violation than this gets the wider margin. Few rows matter then, so one working set may do."""
    grow_only_from: float = 7
    """From this outer iteration on no row leaves the working set, so that it cannot cycle."""
    sparsified_from: float = 5e6
    """From so many entries on, a sum of squares may take its steps on a copy without the tiny ones."""
    sparsified_error: float = 0.2
    """It stops that once the copy has missed a move by this part. Each correction would then gain too little."""


@dataclass(frozen=True)
class Directions:
    least_memory: int = 4
    most_memory: int = 30
    """Between these, L-BFGS keeps as many pairs as add little to a step. Rows start with half the most, and an
    objective gets twice the least."""
    large_memory: int = 100
    large_share: int = 20
    """Where rows are as long as a dose matrix's, it keeps up to the first, while they add so many times less still."""
    stretch: float = 2.0
    """The best step is mostly longer than L-BFGS's own, and a direction that was clipped to the bounds ends there. So
    it is stretched first. Not with an objective, where variables then reach their bounds too late."""
    float32_from: float = 10_000
    """From so many variables on, reading the pairs is most of a step. They only shape the direction."""
    unscaled_steps: float = 200
    """Large, well-scaled problems end sooner, and so never pay for the norms of the columns."""
    stage_growth: float = 1.5
    """A later stage of L-BFGS lasts until the steps have grown by this factor."""
    newton_steps: int = 30
    newton_share: float = 6
    """A stage of Newton's method has so many steps, or so many times the work before it: it is mostly the better."""
    first_steps: float = 40
    look_time: float = 300
    """With an objective, a factor is considered sooner: after so many steps, and so many nanoseconds an entry, which
    is about what estimating its cost takes."""
    look_growth: float = 3
    """And again, at the latest, when the steps have grown by this factor."""
    wait: float = 80
    cheap_wait: float = 3
    wait_growth: float = 0.5
    """L-BFGS first gets the work of as many Newton steps as usually finish, the first figure. A cheap one risks little,
    so without a working set that is only this part of its cost in ordinary steps, and at least the second."""
    most_copied: float = 1e6
    """A map that is no stored matrix, such as the differences of an image, is made one only up to so many entries."""
    steps_before_products: float = 10
    residual_left: float = 0.1
    most_products: int = 50
    """Beside a cone of matrices, Newton's method starts after the first number of steps. Its conjugate gradients end at
    this part of their first residual, or after so many products."""
    newton_solves: int = 4
    """Each solve fixes the variables that the one before took past a bound."""
    barrier: float = 0.5
    """A variable is slowed by this, times its gradient over its room to the bound (Coleman and Li, 1996)."""
    damping: float = 1e-4
    """Levenberg and Marquardt's, at first, as a part of the Hessian's diagonal."""
    long_step: float = 0.7
    short_step: float = 0.3
    """The damping falls after the line search has taken more than the first part, and rises below the second."""


@dataclass(frozen=True)
class Multipliers:
    first_distance: float = 0.03
    """At first the objective draws x this part of a typical length away from the constraints."""
    costly_distance: float = 1.5
    """The same beside a cone of matrices, whose boundary curves so sharply that a large penalty shortens every step."""
    inner_tolerance: float = 0.3
    """They are updated once the projected gradient is this part of what the update would make it."""
    final_tolerance: float = 1e-3
    """The same, once only the bound keeps the gap open."""
    softening: float = 64
    """With only bounds, the objective's weight then grows by this factor, once. The best point is kept, and a softer
    envelope gives nearly the same bound in far fewer steps."""
    exact_tolerance: float = 1e-2
    """If the steps come to rest below this, the penalty may grow with no regard to `least_shift`."""
    least_steps: int = 3
    """Between updates, so that L-BFGS gains some curvature from the new function."""
    factor: float = 0.5
    """An update should cut the change in them to this part. If it does not, the objective's weight is cut to it."""
    easy_steps: int = 2
    easy_rate: float = 0.1
    """Beside a cone of matrices: if so few Newton steps have led to an update that leaves more than the second part of
    the last change, the weight is cut whatever the shifts are."""
    least_shift: float = 0.003
    newton_shift: float = 0.03
    """But not once the shifts are this short beside x: a larger penalty then only slows L-BFGS. Newton's method goes
    on to the second part of that."""
    warm_easing: float = 4
    """A warm start raises the last weight by this factor, up to a cold start's, or it would fall with every solve."""
    weight_range: float = 1e10
    """Beyond this factor from its first weight, the objective is lost in the rounding of the distances."""


@dataclass(frozen=True)
class Certificates:
    near_residual: float = 1e-2
    near_gap: float = 0.75
    """A polish is tried once the dual residual and the duality gap of f are below these, where it mostly succeeds."""
    converged_residual: float = 1e-8
    converged_gap: float = 1e-7
    """Below these, x is the compromise point to more digits than the tolerance has."""


OUTER, DIRECTIONS, MULTIPLIERS, CERTIFICATES = Outer(), Directions(), Multipliers(), Certificates()
