"""How LIMAP scales a problem: not at all at first, and more thoroughly the longer the problem resists."""

from dataclasses import dataclass

from gpuproj.arrays import Array, ratio
from gpuproj.methods.memory import Memory
from gpuproj.methods.system import System

SCALE_AT = 200
EQ_AT = 1000
EQ = 5
EQP = 1.0
MEM0 = 8
MEM = 40
CYC = 0
ACT = 0
FLOOR = 1e-3


@dataclass(frozen=True, slots=True)
class Stage:
    kind: int
    memory: Memory
    weights: Array | None
    reweighted: bool
    until: float
    long_memory: int

    def is_over(self, steps: int, stalled: bool, proved: bool) -> bool:
        if proved:
            return self.reweighted or (self.kind == 0 and steps >= self.until)
        return steps >= self.until or (stalled and self.kind < 4)


def first_stage(system: System, stored: int, memory: int | None) -> Stage:
    return Stage(0, Memory(system, memory or MEM0), system.weights, False, SCALE_AT, memory or MEM)


def next_stage(system: System, stage: Stage, steps: int, proved: bool) -> Stage:
    xp = system.xp
    kind = stage.kind + 1
    limits = xp.astype(xp.isfinite(system.lower) | xp.isfinite(system.upper), system.matrix.dtype)
    weights = system.weights
    def columns(w):
        return ratio(xp, 1.0, system.backend.total(system.matrix.column_squares(limits if w is None else limits * w))[0])
    scaling = columns(weights)
    reweighted = bool(EQ) and kind % 2 == 0 and not proved
    if reweighted:
        A = system.matrix._A
        sq = A.multiply(A).tocsr()
        for _ in range(int(EQ)):
            rs = (sq @ scaling) * system.matrix.scale**2
            weights = (1 / xp.where(rs > 0, rs, 1.0)) ** EQP
            scaling = columns(weights)
    until = EQ_AT if kind == 1 else (steps * CYC if CYC else float("inf"))
    return Stage(kind, Memory(system, int(stage.long_memory), scaling), weights, reweighted, until, stage.long_memory)
