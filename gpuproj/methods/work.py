"""The budgets that LIMAP and the scheduler share. Work is counted in LIMAP's ordinary steps, and never by the clock."""

from dataclasses import dataclass

from gpuproj.methods.system import System


@dataclass(frozen=True)
class Work:
    period_steps: float = 100
    period_time: float = 3e7
    """Progress to the compromise point is judged over so many steps, or modelled nanoseconds if that is longer."""
    proof_share: float = 0.5
    """A polish or a repair of multipliers may take this share of the work so far."""
    proof_steps: float = 100
    last_proof_steps: float = 3000
    """The steps that it may take in any case, and those if the multipliers will get no better."""
    proof_wait: float = 3
    """The next waits for so many times the work that it took, so that failures cost a quarter of a solve at most."""
    slow_steps: float = 3
    """Where a factorisation is needed, steps take about so many times the least time."""
    long_step: float = 2e7
    long_steps: float = 0.5
    """But what a step takes beyond the first figure is products with long rows, which take this part of the model."""
    product_share: float = 0.2
    """A product with the Hessian takes this part of a step, which has a line search and the projections."""

    def period(self, system: System) -> float:
        return max(self.period_steps, self.period_time / system.step_time)

    def step_time(self, system: System, skipped: float) -> float:
        """Model the time of a step that leaves out so many entries."""
        return system.step_time - skipped

    def of_factorisation(self, time: float, system: System, skipped: float = 0.0) -> float:
        """Convert a factorisation's time into steps that leave out so many entries."""
        step = self.step_time(system, skipped)
        return time / (self.slow_steps * min(step, self.long_step) + self.long_steps * max(0, step - self.long_step))

    def of_hessian_product(self, system: System) -> float:
        """Model the time of a step of conjugate gradients."""
        return self.product_share * system.step_time

    def for_proof(self, work: float, is_last: bool) -> float:
        return max(self.last_proof_steps if is_last else self.proof_steps, self.proof_share * work)

    def next_proof(self, work: float, spent: float) -> float:
        return work + self.proof_wait * spent


WORK = Work()
