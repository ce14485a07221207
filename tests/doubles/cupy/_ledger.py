"""What the device was asked to do."""

import threading
from dataclasses import dataclass, field


@dataclass
class Ledger:
    launches: int = 0
    waits: int = 0
    allocations: int = 0
    largest_read: int = 0
    """The most values that came to the host at once."""
    uploaded: int = 0
    pinned: int = 0
    """The bytes of the largest upload that CuPy would have pinned a whole copy of."""
    written: int = 0
    """The values that the array library's own kernels wrote."""
    products: int = 0
    contexts: set = field(default_factory=set)
    """The devices on which the process would hold a context."""
    streams: set = field(default_factory=set)
    memory_limit: float = float("inf")
    """The bytes of the largest array that fits."""

    def launch(self):
        self.launches += 1
        self.contexts.add(current.device)
        self.streams.add(current.stream)

    def wait(self, values=0):
        self.waits += 1
        self.largest_read = max(self.largest_read, values)

    def reset(self):
        vars(self).update(vars(Ledger()))


class Current(threading.local):
    device = 0
    stream = None


ledger, current = Ledger(), Current()
