"""Write the report of `dedup`."""

import re
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from sparklsh.cli.report.page import Page, Stretch

_CONTEXT_WORDS = 12  # so many words stay on either side of a difference
_MOST_STRETCHES = 9  # a few differences show what kind of pair it is
_WORD = re.compile(r"\S{1,40}")  # a script without spaces is compared in bits of a line
_TABLES = {"rows": "The input", "reference": "The reference"}  # by their folders in the output


class Example(NamedTuple):
    """A duplicate, and the row that it repeats."""

    similarity: float
    id: str
    text: str
    other_id: str
    other_text: str


def _what_is_repeated(summary: dict[str, Any]) -> str:
    if summary["against"]:
        return f"a row of {summary['against']}"
    higher = f"a higher '{summary['priority']}', or else " if summary["priority"] else ""
    row = "a row" if summary["orphans"] else "a kept row"
    return f"{row} that has {higher}a smaller '{summary['id']}'"


def dedup_report(summary: dict[str, Any], examples: list[Example]) -> str:
    page = Page(f"{summary['duplicates']:,} duplicates in {summary['rows']:,} rows")
    page.paragraph(
        f"A row is a duplicate if its cosine with {_what_is_repeated(summary)} is "
        f"{summary['min_similarity']:g} or more. The cosine of each marked pair was worked out "
        f"exactly. {_recall(summary)} Rows skipped: {summary['rows_skipped']:,}."
    )
    if summary["orphans"]:
        page.paragraph(_orphans(summary))
    page.heading("About how many rows stricter thresholds would remove")
    rows = [
        [threshold, f"{count:,}", f"{count / max(1, summary['rows']):.2%}"]
        for threshold, count in summary["duplicates_by_threshold"].items()
    ]
    page.table(["cosine", "rows", "share of all rows"], rows)
    if examples:
        page.heading("Example pairs")
        page.paragraph(
            "The least similar come first. If those are no duplicates, raise --min-similarity. "
            "Words that differ are highlighted, and \u2026 stands for words left out."
        )
        for folder in summary["numbered"]:
            page.paragraph(_numbering(folder))
    where = " of the reference" if summary["against"] else ""
    for example in examples:
        own, other = compared(example.text, example.other_text)
        sides = (f"row {example.id}", own), (f"repeats row {example.other_id}{where}", other)
        page.pair(f"cosine {example.similarity:.3f}", sides)
    return page.html()


def _numbering(folder: str) -> str:
    return (
        f"{_TABLES[folder]} has no id column, so its rows are numbered in their order: the first "
        "is row 0, and headers, blank lines and totals do not count. Several files are counted "
        f"in the order in which Spark reads them, so look those rows up by 'id' in '{folder}', "
        "beside this report."
    )


def _recall(summary: dict[str, Any]) -> str:
    if not summary["audited_duplicates"]:
        return ""
    audited, recall = summary["audited_duplicates"], summary["recall"]
    return f"Of {audited:,} duplicates by exact search, the search found {recall:.1%}."


def _orphans(summary: dict[str, Any]) -> str:
    about = "About " if summary["orphans_estimated"] else ""
    return (
        f"{about}{summary['orphans']:,} of the marked rows "
        f"({summary['orphans'] / summary['duplicates']:.0%}) have no kept row that close: they "
        "repeat only rows that are marked themselves. Without --chains, only copies of kept rows "
        "are marked."
    )


def compared(first: str, second: str) -> tuple[list[Stretch], list[Stretch]]:
    """Cut each of two texts down to where it differs from the other."""
    words = _WORD.findall(first), _WORD.findall(second)
    sides: tuple[list[Stretch], list[Stretch]] = [], []
    changes = SequenceMatcher(None, *words).get_opcodes()
    for change, *ends in changes[:_MOST_STRETCHES]:
        for side, own, start, end in zip(sides, words, ends[::2], ends[1::2], strict=True):
            if start < end:
                side.append((_abridged(own[start:end]), change != "equal"))
    if len(changes) > _MOST_STRETCHES:
        for side in sides:
            side.append(("\u2026", False))
    return sides


def _abridged(words: list[str]) -> str:
    if len(words) > 3 * _CONTEXT_WORDS:
        words = [*words[:_CONTEXT_WORDS], "\u2026", *words[-_CONTEXT_WORDS:]]
    return " ".join(words)
