"""f as a whole: its elements, the products that feed them, and the working sets of those."""

from collections.abc import Sequence

from gpuproj.helpers.arrays import Array, Operand
from gpuproj.methods.limap.elements import Element, Measures, Reader, RowElement, add_up, evaluate_elements
from gpuproj.methods.limap.shared_products import shared_products
from gpuproj.methods.limap.working_set import WorkingSet, is_worth_selecting
from gpuproj.methods.rows import all_rows, some_rows
from gpuproj.methods.system import System


class Function:
    """An outer iteration is `refresh`, `evaluate_at_x`, `candidates` and `select`. The host reads before the last."""

    def __init__(self, system: System, others: Sequence[Element], shift: Array | None) -> None:
        """`others` are the elements beside the rows."""
        self._system, self.others = system, others
        self.all_rows = self.rows = RowElement(system, all_rows(system), system.lower, shift)
        """The second is those of the working set."""
        self._shared, self._working_set = shared_products(system, self.rows, others), WorkingSet()
        self._alone = [each for each in others if each.step_map is each.matrix]
        self._rows_are_alone = self.rows.step_map is self.rows.matrix
        self.share, self.skipped = 1.0, 0.0
        """The part of their matrices' entries that the working sets have, and the entries that they leave out."""

    def refresh(self, x: Array, *, exact: bool) -> None:
        """Compute the value of every map at x afresh, on all rows. With `exact`, no later step approximates a map."""
        for element in self.others if exact else ():
            element.make_exact()
        if self.rows is not self.all_rows and self.rows.shift is not None:
            self.all_rows.shift = self.rows.on_all_rows(self.rows.shift)
        self._use(self.all_rows, with_rows=True)
        for reader in self._readers:
            reader.refresh(x)

    def _use(self, rows: RowElement, with_rows: bool) -> None:
        self.rows, self.elements = rows, [rows, *self.others] if with_rows else self.others
        self._readers: list[Reader] = [*[rows] * (with_rows and self._rows_are_alone), *self._shared, *self._alone]

    def set_direction(self, p: Array) -> None:
        for reader in self._readers:
            reader.set_direction(p)

    def evaluate(self, t: Operand, out: Array, *, measure: bool = True) -> tuple[Array, Measures]:
        """Return the negative gradient and the measures at x + t p, over all processes. The first may be in `out`."""
        backend, (first, *others) = self._system.backend, self._readers
        measures = evaluate_elements(backend, self.elements, t, measure)
        d = first.negative_gradient(out)
        # An element with no map hands over its own y.
        if others or d is getattr(first, "y", None):
            d = add_up(backend, [d, *(reader.negative_gradient() for reader in others)], out)
        d, sums, maxima = backend.total(d, measures[:3], measures[3:])
        return d, Measures(*sums, *maxima)

    def evaluate_at_x(self, out: Array, *, measure: bool = True) -> tuple[Array, Measures]:
        for element in self.elements:
            element.clear_direction()
        found = self.evaluate(0.0, out, measure=measure)
        self.accept()
        return found

    def accept(self) -> None:
        for element in self.elements:
            element.accept()

    def candidates(self, measures: Measures) -> list[Array]:
        """Mark the rows for the next working sets, and return the values that `select` needs."""
        system, rows, sizes, self._member = self._system, self.all_rows, list[Array](), None
        if self._rows_are_alone and is_worth_selecting(system.matrix, system.totals[0]):
            self._z = system.xp.asarray(rows.z, copy=True) if rows.shift is None else rows.z + rows.shift
            before, margin = self._working_set.reach(system, self._z, measures.distance, measures.violation)
            near = rows.within_reach(self._z - before, margin)
            self._member, sizes = self._working_set.candidates(system, system.matrix, near)
            sizes += system.backend.total(sums=sizes[1:])[1]
        self._sizes = [sizes, *(each.candidates(measures.distance, measures.violation) for each in self._shared)]
        return [size for sizes in self._sizes for size in sizes]

    def select(self, values: Sequence[float], violation: float, needs_rows: bool) -> None:
        """Choose the working sets. With `needs_rows` the rows are an element even if there are none."""
        system, rows, read = self._system, self.all_rows, iter(values)
        own, *others = ([next(read) for _ in sizes] for sizes in self._sizes)
        if self._member is not None:
            self._working_set = self._working_set.updated(self._z, self._member, own, system.totals[0], violation)
        if self._working_set.member is not None:
            rows = rows.on(system, some_rows(system, self._working_set.member, int(own[0]), int(own[1])))
        self._use(rows, bool(rows.matrix.shape[0]) or needs_rows or not (self.others and self._rows_are_alone))
        for each, sizes in zip(self._shared, others, strict=True):
            each.select(sizes, violation)
        sums = [sum(int(getattr(each.working_set, name)) for each in self._shared) for name in ("entries", "skipped")]
        entries, skipped = system.backend.tally(sums) if system.other_entries else sums
        self.skipped = skipped + self._working_set.skipped
        self.share = 1 - self.skipped / (entries + self._working_set.entries or 1)
