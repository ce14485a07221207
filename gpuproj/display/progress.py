"""The progress display on standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Protocol

_SECONDS_BETWEEN_LINES = 1.0


class Display(Protocol):
    def __call__(self, iteration: int, violation: float, note: str = "") -> None: ...


@contextlib.contextmanager
def progress_display(label: str, tol: float) -> Iterator[Display]:
    """Yields a function of the iteration and its violation: tqdm's live line, or plain lines without tqdm."""

    def summary(violation: float, note: str) -> str:
        return f"violation {violation:.2e}, goal {tol:.0e}{note}"

    try:
        from tqdm import tqdm
    except ImportError:
        due = 0.0

        def write_line(iteration: int, violation: float, note: str = "") -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                print(f"{label}: iteration {iteration}, {summary(violation, note)}", file=sys.stderr, flush=True)

        yield write_line
        return

    layout = "{desc}: iteration {n_fmt}{postfix} [{elapsed}]"
    with tqdm(desc=label, file=sys.stderr, bar_format=layout, miniters=0) as bar:

        def update(iteration: int, violation: float, note: str = "") -> None:
            bar.set_postfix_str(summary(violation, note), refresh=False)
            bar.update(iteration - bar.n)

        yield update
