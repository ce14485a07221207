"""Names that the reader of HiGHS would mistake for something else. It is given others in their place."""

import itertools
import re
import string
from collections.abc import Iterator

# At the start of a line, in any letter case, HiGHS takes one of these for a new section.
_MPS_KEYWORDS = (
    "NAME|OBJSENSE|OBJNAME|MAX|MIN|ROWS|COLUMNS|RHS|RANGES|BOUNDS|QSECTION|QMATRIX|QUADOBJ|QCMATRIX|CSECTION|"
    "MAXIMIZE|MINIMIZE|DELAYEDROWS|MODELCUTS|USERCUTS|INDICATORS|SETS|SOS|GENCONS|PWLOBJ|PWLNAM|PWLCON|ENDATA"
)
_MPS_BODY = re.compile(r"^[ \t]*COLUMNS[ \t]*$", re.MULTILINE | re.IGNORECASE)
# A line of data has three fields or more. So has the header of a cone, which is never indented.
_MPS_CLASH = re.compile(rf"\n(?!CSECTION)[ \t]*+({_MPS_KEYWORDS})[ \t]++\S++[ \t]++\S", re.IGNORECASE)
_MPS_DATA_LINE = re.compile(
    r"^(?:[ \t]+\S+[ \t]+\S|(?!NAME|CSECTION|\*)\S+[ \t]+\S+[ \t]+\S|[NLGE][ \t]+\S).*", re.MULTILINE
)
_LP_NAME = r"[^\s\[\]+\-*^<>=:\\]"
_LP_TOKEN = re.compile(
    rf"\\.*|[\d.]+(?:[eE][-+]?\d+)?|(?P<name>(?!/){_LP_NAME}+(?:\[[^\s\[\]]*\]{_LP_NAME}*)*)",
)
# Brackets mark quadratic terms, and a name such as `inflow` starts like a number.
_LP_CLASH = re.compile(r"[^\s+\-*^<>=:]\[|(?<![a-z_])(?!inf(?:inity)?(?![\w.(\[]))(?:inf|nan)", re.IGNORECASE)


class Aliases:
    def __init__(self, text: str, kind: str) -> None:
        self._original = text
        self._aliases: dict[str, str] = {}
        self.text = self._in_mps(text) if kind == ".mps" else self._in_lp(text)
        """The model with an alias for each such name, and all else as it was."""
        self._names = {alias: name for name, alias in self._aliases.items()}

    def names(self, found: list[str]) -> list[str]:
        return [self._names.get(name, name) for name in found] if self._names else found

    def in_words(self, message: str) -> str:
        return re.sub(r"\w+", lambda word: self._names.get(word[0], word[0]), message)

    def _in_mps(self, text: str) -> str:
        body = _MPS_BODY.search(text)
        if body is None:
            return text
        # HiGHS knows that a set of sides or of ranges is often called after its section.
        sections = re.split(r"\n(RHS|RANGES)[ \t]*(?=\n)", text[body.end() :])
        for section, lines in zip(["", *sections[1::2]], sections[::2], strict=True):
            for name in sorted(set(_MPS_CLASH.findall(lines)) - {section, *self._aliases}):
                # As long as the name, since the fixed format goes by columns.
                self._aliases[name] = next(self._unused(len(name)))
        if not self._aliases:
            return text
        word = re.compile(rf"(?<!\S)(?:{'|'.join(self._aliases)})(?!\S)")
        rows = re.search(r"^[ \t]*ROWS[ \t]*$", text, re.MULTILINE | re.IGNORECASE)
        start = (rows or body).end()
        return text[:start] + _MPS_DATA_LINE.sub(
            lambda line: word.sub(lambda name: self._aliases[name[0]], line[0]), text[start:]
        )

    def _in_lp(self, text: str) -> str:
        if not _LP_CLASH.search(text):
            return text
        prefix = next(self._unused(6))

        def renamed(token: re.Match[str]) -> str:
            name = token["name"]
            if not name or not ("[" in name or _LP_CLASH.match(name)):
                return token[0]
            return self._aliases.setdefault(name, f"{prefix}{len(self._aliases)}")

        return _LP_TOKEN.sub(renamed, text)

    def _unused(self, length: int) -> Iterator[str]:
        words = ("z" + "".join(rest) for rest in itertools.product(string.ascii_letters[::-1], repeat=length - 1))
        return (word for word in words if word not in self._original and word not in self._aliases.values())
