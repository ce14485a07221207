"""Which row of an MPS file is the objective, and whether it is maximised. Writers mark both in several ways."""

import re

_FLAGS = re.MULTILINE | re.IGNORECASE
_ROWS = re.compile(r"^[ \t]*ROWS[ \t]*$", _FLAGS)
# The value is on the keyword's line, or on the next one that is no comment.
_VALUE = r"\b[ \t:]*(?:\n\*.*|\s)*?[ \t]*(?P<value>[^\s*]\S*)[ \t]*$"
_SENSE = re.compile(rf"^[ \t]*OBJSEN(?:SE|CE|S){_VALUE}", _FLAGS)
_NAME = re.compile(rf"^[ \t]*OBJNAME{_VALUE}", _FLAGS)
_WORD = r"(?:MAX|MIN)(?:IMI[SZ]E|IMUM)?"
_BARE_SENSE = re.compile(rf"^[ \t]*(?P<value>{_WORD})[ \t]*$", _FLAGS)
# PuLP's.
_COMMENT = re.compile(rf"^\*[ \t]*(?:OBJ)?SENSE[ \t:]+(?P<value>{_WORD})[ \t]*$", _FLAGS)
_FREE_ROW = re.compile(r"^[ \t]*N[ \t]+(?P<name>\S.*?)[ \t]*$", _FLAGS)


def settle_objective(text: str) -> tuple[str, int]:
    """The same model with no mark of its sense and with the objective as its first free row; and −1 to maximise."""
    rows = _ROWS.search(text)
    if rows is None:
        return text, 1
    header, body, senses = text[: rows.start()], text[rows.start() :], set[str]()

    def taken(mark: re.Match[str], found: set[str]) -> str:
        found.add(mark["value"])
        # Messages name lines by their numbers.
        return "\n".join("*" for _ in mark[0].split("\n"))

    names = set[str]()
    header = _NAME.sub(lambda mark: taken(mark, names), header)
    header = _BARE_SENSE.sub(lambda mark: taken(mark, senses), _SENSE.sub(lambda mark: taken(mark, senses), header))
    if "\nOBJSEN" in body:
        body = _SENSE.sub(lambda mark: taken(mark, senses) if mark[0].startswith("OBJSEN") else mark[0], body)
    senses = senses or {mark["value"] for mark in _COMMENT.finditer(header)}
    for sense in senses:
        if not re.fullmatch(_WORD, sense, re.IGNORECASE):
            raise ValueError(f"OBJSENSE must be MAX or MIN, not {sense!r}")
    if len({sense[:3].upper() for sense in senses}) > 1 or len(names) > 1:
        raise ValueError("it marks its objective twice, and the marks disagree")
    body = _with_first_free_row(body, names.pop()) if names else body
    return header + body, -1 if any(sense.upper().startswith("MAX") for sense in senses) else 1


def _with_first_free_row(body: str, name: str) -> str:
    end = re.search(r"^[ \t]*COLUMNS[ \t]*$", body, _FLAGS)
    free = list(_FREE_ROW.finditer(body, 0, end.start() if end else len(body)))
    named = next((row for row in free if row["name"] == name), None)
    if named is None:
        raise ValueError(f"OBJNAME names {name!r}, but there is no row of type N with that name")
    first = free[0]
    if named is first:
        return body
    return body[: first.start()] + named[0] + body[first.end() : named.start()] + first[0] + body[named.end() :]
