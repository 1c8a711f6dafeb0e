"""The report of `dedup`."""

from typing import Any, NamedTuple

from sparklsh.report.page import Page


class Example(NamedTuple):
    similarity: float
    id: str
    text: str
    other_id: str
    other_text: str


def _other(summary: dict[str, Any]) -> str:
    if summary["against"]:
        return f"a row of {summary['against']}"
    higher = f"a higher {summary['priority']}, or else " if summary["priority"] else ""
    return f"a row of {higher}a smaller {summary['id']}"


def dedup_report(summary: dict[str, Any], examples: list[Example]) -> str:
    page = Page(f"{summary['duplicates']:,} duplicates in {summary['rows']:,} rows")
    audited = summary["audited_duplicates"]
    audit = f"Of {audited:,} duplicates by exact search, {summary['recall']:.1%} are marked."
    page.paragraph(
        f"A row is a duplicate if its cosine with {_other(summary)} is "
        f"{summary['min_similarity']:g} or more. Every pair was checked exactly. "
        f"{audit if audited else ''} Rows skipped: {summary['rows_skipped']:,}."
    )
    page.heading("What stricter thresholds would remove")
    rows = [
        [threshold, f"{count:,}", f"{count / summary['rows']:.2%}"]
        for threshold, count in summary["duplicates_by_threshold"].items()
    ]
    page.table(["cosine", "rows", "share of all rows"], rows)
    if examples:
        page.heading("Example pairs")
        page.paragraph(
            "The least similar come first. If those are no duplicates, raise --min-similarity."
        )
        rows = [
            [f"{e.similarity:.3f}", f"{e.id}\n{e.other_id}", f"{e.text}\n{e.other_text}"]
            for e in (
                e._replace(text=" ".join(e.text.split()), other_text=" ".join(e.other_text.split()))
                for e in examples
            )
        ]
        page.table(["cosine", "row, and the one it repeats", "text"], rows)
    return page.html()
