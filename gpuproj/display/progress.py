"""The progress display on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 1.0


@contextlib.contextmanager
def progress_display(label: str, tol: float) -> Iterator[Callable[[int, float], None]]:
    """Yields a function of the iteration and its violation: tqdm's live line, or plain lines without tqdm."""

    def summary(violation: float) -> str:
        return f"violation {violation:.2e}, goal {tol:.0e}"

    try:
        from tqdm import tqdm
    except ImportError:
        due = 0.0

        def write_line(iteration: int, violation: float) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                print(f"{label}: iteration {iteration}, {summary(violation)}", file=sys.stderr, flush=True)

        yield write_line
        return

    layout = "{desc}: iteration {n_fmt}{postfix} [{elapsed}]"
    with tqdm(desc=label, file=sys.stderr, bar_format=layout, miniters=0) as bar:

        def update(iteration: int, violation: float) -> None:
            bar.set_postfix_str(summary(violation), refresh=False)
            bar.update(iteration - bar.n)

        yield update
