"""What a warm solve takes over from the one before it, and leaves for the next."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Thing = TypeVar("Thing")


class Kept:
    """A thing has one owner at a time, so it may be changed. One that a solve does not take is let go."""

    def __init__(self) -> None:
        self._earlier: dict[Hashable, list[Any]] = {}
        self._taken: dict[Hashable, list[Any]] | None = None

    @contextlib.contextmanager
    def stored_in(self, cache: dict[Any, Any], slot: Hashable) -> Iterator[None]:
        """Outside this, nothing is kept."""
        self._earlier, self._taken = cache.pop(slot, {}), {}
        yield
        cache[slot], self._earlier, self._taken = self._taken, {}, None

    def take(self, key: Callable[[], Hashable], make: Callable[[], Thing]) -> Thing:
        """Return a thing of the last solve that has this key, or else a new one."""
        if self._taken is None:
            return make()
        name = key()
        thing: Thing = self._earlier[name].pop() if self._earlier.get(name) else make()
        self._taken.setdefault(name, []).append(thing)
        return thing
