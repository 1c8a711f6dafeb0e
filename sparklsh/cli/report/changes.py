"""Say what an update changed, in its report and on a terminal."""

from collections.abc import Iterator
from typing import Any

from sparklsh.cli.report.clusters import Clusters, cluster_count
from sparklsh.cli.report.page import Page
from sparklsh.cli.report.writing import number

Change = dict[str, Any]  # an item of `summary.changes`

_MOST_LISTED = 20  # clusters of each status
_MOST_TOLD = 5  # old clusters of each status, so that the new ones stay on a terminal's screen
_TITLES = {
    "new": "New in these rows",
    "quiet": "Quiet, with few of these rows or none, and left in place",
    "going on": "Going on, with the farthest moved first",
}
_OF_NEW_ROWS = 'Medians, categories and the figures of "all" are those of the new rows alone.'


def add_changes(page: Page, changes: list[Change], clusters: Clusters) -> None:
    page.heading("What the update changed")
    for status, own in _by_status(changes):
        page.paragraph(f"{_title(status, own, _MOST_LISTED)}.")
        has_moved = status == "going on"
        rows = []
        for change in own[:_MOST_LISTED]:
            c = change["cluster"]
            counts = [str(c), f"{change['rows']:,}", f"{clusters.sizes[c]:,}"]
            moved = [number(change["moved"])] if has_moved else []
            rows.append([*counts, *moved, _about(clusters, c, 3)])
        if rows:
            moved = ["moved"] if has_moved else []
            page.table(["cluster", "new rows", "all rows", *moved, "what sets it apart"], rows)
    if clusters.is_profiled:
        page.paragraph(_OF_NEW_ROWS)
    page.paragraph(
        f"From here on, sizes and shares count all {clusters.sizes.sum():,} rows of the fit and "
        "its updates. A cluster keeps its colour, and while it has few new rows, any earlier words."
    )


def changes_table(changes: list[Change], clusters: Clusters) -> str:
    """Lay out the changes for a terminal, with the new clusters first."""
    lines = []
    for status, own in _by_status(changes):
        most = _MOST_LISTED if status == "new" else _MOST_TOLD
        lines.append(_title(status, own, most))
        if own:
            lines.append(f"{'cluster':>9}  {'new rows':>11}  what sets it apart")
        for change in own[:most]:
            c = change["cluster"]
            lines.append(f"{c:>9}  {change['rows']:>11,}  {_about(clusters, c, 2)}")
    if clusters.is_profiled:
        lines.append(_OF_NEW_ROWS)
    return "\n".join(lines)


def _by_status(changes: list[Change]) -> Iterator[tuple[str, list[Change]]]:
    """Yield each status with its clusters. New and quiet ones did not move, so go by number."""
    ordered = sorted(changes, key=lambda change: (-change["moved"], change["cluster"]))
    for status in _TITLES:
        yield status, [change for change in ordered if change["status"] == status]


def _title(status: str, own: list[Change], most: int) -> str:
    count = cluster_count(len(own)) if own else "no cluster"
    more = f", of which {most} follow" if len(own) > most else ""
    return f"{_TITLES[status]}: {count}{more}"


def _about(clusters: Clusters, cluster: int, count: int) -> str:
    nothing = "" if clusters.words is None else "(no words yet)"
    return ", ".join(clusters.traits(cluster, count)) or nothing
