"""The progress display on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from gpuproj.helpers.extras import is_installed

_SECONDS_BETWEEN_LINES = 1.0


class Display:
    """tqdm's live line, or plain lines without tqdm."""

    def __init__(self, label: str, tol: float, bar: Any) -> None:
        self._label, self._tol, self._bar, self._due, self._notice = label, tol, bar, 0.0, ""

    def show(self, iteration: int, violation: float, note: str = "") -> None:
        summary = f"violation {violation:.2e}, goal {self._tol:.0e}{note}"
        if self._bar is not None:
            self._bar.set_postfix_str(summary, refresh=False)
            self._bar.update(iteration - self._bar.n)
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"{self._label}: iteration {iteration}, {summary}", file=sys.stderr, flush=True)

    def notice(self, text: str) -> None:
        """At once, since it explains a wait."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)
        elif text != self._notice:
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)
        self._notice = text


@contextlib.contextmanager
def progress_display(label: str, tol: float) -> Iterator[Display]:
    bar: Any = contextlib.nullcontext()
    with contextlib.suppress(ImportError):
        from tqdm import tqdm

        layout = "{desc}: iteration {n_fmt}{postfix} [{elapsed}]"
        bar = tqdm(desc=label, file=sys.stderr, bar_format=layout, miniters=0)
    with bar as opened:
        yield Display(label, tol, opened)


@contextlib.contextmanager
def item_counter(total: int, is_shown: bool) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of items that are done."""
    if is_shown and is_installed("tqdm"):
        from tqdm import tqdm

        with tqdm(desc="project", total=total, unit="item", file=sys.stderr) as bar:
            yield bar.update
        return
    done, due = 0, 0.0

    def count(more: int) -> None:
        nonlocal done, due
        done += more
        if is_shown and (done == total or time.monotonic() >= due):
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"project: {done}/{total} items", file=sys.stderr, flush=True)

    yield count
