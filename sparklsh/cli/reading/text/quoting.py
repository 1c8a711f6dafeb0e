"""Judge what quotes mean in a delimited file, from counts of its lines.

`double` writes a quote inside quotes twice, as spreadsheets and pandas do. `backslash` escapes it,
as Spark does. With `none`, as in most TSV files, a quote is plain text.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from sparklsh.errors import InputError

_INSIDE = {"double": r'[^"]*+(?:""[^"]*+)*+', "backslash": r'[^"\\]*+(?:\\.[^"\\]*+)*+'}
_WRITTEN_BY_SPARK = re.compile(r"/part-\d+-[\w-]+[-.]c\d+\.")


class LineCounts(NamedTuple):
    """The numbers of lines that speak for or against each way of quoting."""

    double: int  # lines that only `double` can read
    backslash: int  # lines that only `backslash` can read
    unclosed: int  # lines that neither can read alone: a cell goes on, or a quote is stray
    uneven: int  # lines whose delimiters, quoted or not, do not give the table's width


@dataclass(frozen=True)
class LinePatterns:
    """Builds regular expressions for a line of a table. Python and Java read them alike."""

    delimiter: str
    width: int

    @property
    def _mark(self) -> str:
        return f"\\u{ord(self.delimiter):04x}"

    def whole(self, quoting: str) -> str:
        """Match a line whose quoted cells all end on it."""
        cell = rf' *+(?:"{_INSIDE[quoting]}" *+|(?!")[^{self._mark}]*+)'
        return rf"(?s)^{cell}(?:{self._mark}{cell})*+$"

    @property
    def escaped(self) -> str:
        """Match a line with a quote that can only be escaped, even if its cell goes on."""
        return rf'\\"[^"{self._mark}]'

    @property
    def even(self) -> str:
        """Match a line that has one delimiter fewer than the table has columns."""
        other = f"[^{self._mark}]*+"
        return rf"^{other}(?:{self._mark}{other}){{{self.width - 1}}}+$"

    def count_lines(self, text: str) -> LineCounts:
        lines = [line for line in re.split(r"[\r\n]+", text) if line.strip()]
        double, backslash = re.compile(self.whole("double")), re.compile(self.whole("backslash"))
        quoted = [line for line in lines if '"' in line]
        odd = [line for line in quoted if not double.match(line)]
        return LineCounts(
            sum(1 for line in quoted if double.match(line) and not backslash.match(line)),
            sum(1 for line in odd if backslash.match(line) or re.search(self.escaped, line)),
            sum(1 for line in odd if not backslash.match(line)),
            sum(line.count(self.delimiter) != self.width - 1 for line in lines),
        )

    def quoting(self, found: LineCounts, path: str) -> str:
        """Name the way of quoting that the counts speak for."""
        # A cell that really goes on leaves a line that is too short.
        if self.width > 1 and 2 * found.uneven < found.unclosed:
            if self.delimiter == "\t":
                return "none"
            raise InputError(
                f"a quote in {path} is not closed on its line, yet each line looks like a whole "
                "row. Say --quoting none if quotes are plain text, or --quoting double"
            )
        if found.backslash == found.double:  # then only backslashes themselves are at stake
            return "backslash" if _WRITTEN_BY_SPARK.search(path) else "double"
        return "backslash" if found.backslash > found.double else "double"


def as_double(text: str, delimiter: str) -> str:
    """Rewrite text that is quoted with backslashes, so that Python's csv module can read it."""

    def rewritten(cell: re.Match[str]) -> str:
        return re.sub(r'\\(["\\])', lambda found: found[1].replace('"', '""'), cell[0])

    start = rf"(?<![^{re.escape(delimiter)}\r\n])"
    return re.sub(rf'(?s){start} *"{_INSIDE["backslash"]}"', rewritten, text)
