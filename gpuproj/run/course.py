"""The course of a solve: the run of its method, and whatever follows when that is not enough."""

import contextlib
from typing import Any, NamedTuple

from gpuproj.display.progress import progress_display
from gpuproj.methods import LIMAP
from gpuproj.result import Status
from gpuproj.run.loop import Limits, Run
from gpuproj.run.prepare import Prepared, prepare_original
from gpuproj.run.verify import Judge


class Outcome(NamedTuple):
    run: Run[Any]
    status: Status
    interrupt: KeyboardInterrupt | None


def iterate(prepared: Prepared, judge: Judge) -> Outcome:
    options, team, interrupt = prepared.options, prepared.site.team, None
    shown = options.progress and team.leads
    with progress_display(options.method.name, options.tol) if shown else contextlib.nullcontext() as show:
        limits = Limits(options.max_iter, team.guard(options.callback), show)
        run = Run(options.method, prepared.system, judge, limits, options.x0)
        try:
            status = run.finish()
            if options.dtype == "float32" and status is Status.STALLED and isinstance(options.method, LIMAP):
                # The answer so far is worth more than a proof. Among ranks, though, a failure has to be shared.
                with contextlib.suppress(MemoryError) if team.size == 1 else contextlib.nullcontext():
                    _seek_proof_in_float64(prepared, run, judge)
        except KeyboardInterrupt as error:
            status, interrupt = Status.STOPPED, error
    return Outcome(run, status, team.interruption(interrupt))


def _seek_proof_in_float64(prepared: Prepared, run: Run[Any], judge: Judge) -> None:
    """A certificate needs more digits than float32 has, so a stalled run is finished in float64 to look for one."""
    system, worker = prepared.original.system, prepared.site.worker
    if system.backend is not worker:
        system = prepare_original(prepared.problem, worker, system.goal, keep=False).system
    limits = Limits(prepared.options.max_iter - run.iterations, callback=None, show=None)
    second = Run(prepared.options.method, system, judge, limits, run.last_x)
    second.finish()
    run.claim = second.claim and (prepared.system.adopt(second.claim[0]), second.claim[1])
