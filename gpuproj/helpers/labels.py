"""Vectors that carry labels, as those of pandas do, are matched to the rows and columns of A by them."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple


class Labels(NamedTuple):
    """The indexes of a DataFrame. Each is `None` for a matrix that has no labels."""

    rows: Any = None
    columns: Any = None

    @classmethod
    def of(cls, A: Any) -> "Labels":
        return cls(A.index, A.columns) if _is_labelled(A) and A.ndim == 2 else cls()

    def of_rows(self, name: str, vector: Any) -> Any:
        return _in_order(name, vector, self.rows, "rows")

    def of_columns(self, name: str, vector: Any) -> Any:
        return _in_order(name, vector, self.columns, "columns")


def labels_of_variables(value: Any, is_matrix: bool = False) -> Any:
    """Those of a matrix's columns or of a vector's entries, and `None` if it has none."""
    if not _is_labelled(value):
        return None
    return value.columns if value.ndim == 2 and (is_matrix or value.shape[0] == 1 < value.shape[1]) else value.index


def require_one_order(vectors: dict[str, Any], labels: Iterable[tuple[str, Any]] = ()) -> None:
    """With no labels on the matrix, nothing says which of two orders is the right one."""
    labelled = [(name, vector.index) for name, vector in vectors.items() if _is_labelled(vector)]
    orders: list[tuple[str, Any]] = []
    for name, index in (*labelled, *labels):
        orders += [] if any(index.equals(seen) for _, seen in orders) else [(name, index)]
    for (first, expected), (name, index) in itertools.combinations(orders, 2):
        if not index.equals(expected) and set(index) == set(expected):
            raise ValueError(
                f"{first} and {name} have the same labels in different orders, and the matrix has none to match them "
                "by. Put them in one order, or make the matrix a DataFrame"
            )


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "reindex") and hasattr(value, "index") and hasattr(value, "iloc")


def _is_positions(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _in_order(name: str, vector: Any, labels: Any, unit: str) -> Any:
    if labels is None or not _is_labelled(vector):
        return vector
    if vector.ndim == 2 and vector.shape[0] == 1 < vector.shape[1]:
        vector = vector.iloc[0]
    order = positions_of(name, vector.index, labels, unit)
    return vector if order is None else vector.iloc[order]


def positions_of(name: str, index: Any, labels: Any, unit: str) -> Any:
    """Where each of the labels is in the index. `None` if the order can stay."""
    if len(index) != len(labels) or index.equals(labels):
        return None
    if labels.is_unique and set(index) == set(labels):
        return index.get_indexer(labels)
    # pandas' own numbering is no choice of the user's, so it yields to the other side's labels.
    if _is_positions(index) or _is_positions(labels):
        return None
    missing = [label for label in labels if label not in index]
    reason = f"it has no {missing[0]!r}" if missing else "some labels repeat"
    raise ValueError(
        f"{name} cannot be matched to the {unit} of A by its labels: {reason}. To go by position, pass its .to_numpy()"
    )
