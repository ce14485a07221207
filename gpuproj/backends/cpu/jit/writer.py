"""The text of one function in LLVM's language, to which each operation on symbols adds a line."""

import itertools
from collections.abc import Callable
from contextvars import ContextVar

# The name of every function, until the cache gives it its own.
PLACEHOLDER = "@kernel("


class Writer:
    def __init__(self) -> None:
        self.lines: list[str | list[str]] = []
        """A list keeps a place for lines that are only known later."""
        self.declarations: dict[str, None] = {}
        self.lanes = 1
        """How many indices a turn of the present loop handles."""
        self._numbers = itertools.count()
        self._entry = self.keep_place()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def compute(self, instruction: str) -> str:
        """Returns the name of its result."""
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def allocate(self, kind: object) -> str:
        """Room on the stack. LLVM only moves it into registers if it is taken at the start."""
        name = self.name()
        self._entry.append(f"{name} = alloca {kind}")
        return name

    def start_block(self, name: str) -> None:
        self.lines.append(f"{name[1:]}:")

    def keep_place(self) -> list[str]:
        place: list[str] = []
        self.lines.append(place)
        return place


_WRITER: ContextVar[Writer] = ContextVar("writer")
writer = _WRITER.get


def function_text(write_body: Callable[[], str], parameters: int) -> str:
    """A function of 64-bit words, named `%p0` and so on. `write_body` returns the word that it gives back."""
    own = Writer()
    token = _WRITER.set(own)
    try:
        result = write_body()
    finally:
        _WRITER.reset(token)
    head = f"define i64 {PLACEHOLDER}{', '.join(f'i64 %p{k}' for k in range(parameters))}) nounwind {{"
    body = [line if isinstance(line, str) else "\n".join(line) for line in own.lines]
    return "\n".join([*own.declarations, head, *body, f"ret i64 {result}", "}"])
