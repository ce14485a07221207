"""This checkout beside another, on every suite: how many problems each decides, and the ratio of their times.

The two solve each problem in turns. The ratio is a geometric mean over the problems that both decide.
"""

import argparse
import contextlib
import statistics
from pathlib import Path

from harness.reporting import add_output, print_table, save
from harness.worker import Run, Worker
from problems.suites import suites


def measure(workers: list[Worker], suite: str, case: str, limit: float, seconds: float) -> list[Run]:
    """The median run of each. A quick problem is repeated for about so many seconds, and its first run is dropped."""
    rounds = [[worker.run(suite, case, limit) for worker in workers]]
    while len(rounds) < 10 and all(run.is_decided for run in rounds[0]):
        if len(rounds) * sum(run.seconds for run in rounds[-1]) > seconds:
            break
        rounds.append([worker.run(suite, case, limit) for worker in workers])
    ordered = [sorted(runs, key=lambda run: run.seconds) for runs in zip(*rounds[1:] or rounds, strict=True)]
    return [runs[(len(runs) - 1) // 2] for runs in ordered]


def main() -> None:
    cases = suites()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--suites", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--limit", type=float, default=10, help="seconds for each run")
    parser.add_argument("--repeat", type=float, default=0.5, help="seconds for which a quick problem is repeated")
    add_output(parser)
    options, results, rows = parser.parse_args(), {}, []
    with contextlib.closing(Worker(options.checkout)) as other, contextlib.closing(Worker()) as this:
        for worker in (other, this):
            worker.warm_up()
        for suite in options.suites:
            found = {case: measure([other, this], suite, case, options.limit, options.repeat) for case in cases[suite]}
            ratios = [new.seconds / old.seconds for old, new in found.values() if old.is_decided and new.is_decided]
            counts = [sum(run.is_decided for run in runs) for runs in zip(*found.values(), strict=True)]
            results[suite] = found
            rows.append([suite, len(found), *counts, statistics.geometric_mean(ratios)])
            print(*rows[-1], flush=True)
    print_table(["suite", "problems", "the other decides", "this decides", "time, this over the other"], rows)
    save(options.out, "compare", results)


if __name__ == "__main__":
    main()
