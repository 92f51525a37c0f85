"""Gathers what an analysis found for each element of an array, so that no analysis needs to know of dimensions."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from odesweep.engine.reading.dimensions import Array, stem
from odesweep.studies.reporting import group_figures
from odesweep.studies.reporting.findings import Bars, Findings, Lines, Plot, Surface, Table

# Up to so many elements of an array keep their own tables, sentences, and figures that cannot be joined. Of more, such
# a figure stays only for the element that a warning names.
FEW = 3
# Rows of one array in a table of the report. The CSV files have all.
MOST_ROWS = 24

_ELEMENT = re.compile(r"(\w+)\[[^\]\n]*\]+")
_DRAW: dict[type, Any] = {
    Lines: group_figures.draw_lines,
    Bars: group_figures.draw_bars,
    Surface: group_figures.draw_surfaces,
}


def gather(findings: Findings, arrays: Mapping[str, Array]) -> Findings:
    """`arrays` are those of the model and of the outputs."""
    if not arrays:
        return findings
    kinds = dict[Any, list[Any]]()
    for i, item in enumerate(findings.items):
        title = item.name if isinstance(item, Plot) else item.title.partition(item.of or " ")[0]
        kinds.setdefault((type(item), title.removesuffix(item.of), stem(item.of)) if "[" in item.of else i, []).append(
            item
        )
    items = list[Table | Plot]()
    for group in kinds.values():
        if isinstance(group[0], Table):
            items += map(_shortened, group if len(group) <= FEW else [_joined(group)])
        elif len(group) > 1 and group[0].summary:
            items.append(_figure(group, arrays.get(stem(group[0].of))))
        else:
            doubted = [plot for plot in group if any(plot.of in warning for warning in findings.warnings[:100])]
            items += group if len(group) <= FEW else doubted[:1]
    return replace(
        findings,
        items=items,
        text=sentences(findings.text),
        main=sentences(findings.main),
        warnings=sentences(findings.warnings),
    )


def _figure(plots: Sequence[Plot], array: Array | None) -> Plot:
    name, summary = stem(plots[0].of), plots[0].summary
    assert summary
    groups = {plot.of[len(name) + 1 : -1]: plot.summary for plot in plots}
    axis = ", ".join(each.name for each in array.dimensions) if array else "group"
    caption = f"{summary.caption.replace('NAME', name)} For each {axis.replace(', ', ' and ')}."
    if isinstance(summary, Surface) and len(groups) > group_figures.MOST_PANELS:
        caption += f" Only some of the {len(groups):,} are drawn."
    draw = partial(_DRAW[type(summary)], name=name, axis=axis, groups=groups)
    return Plot(plots[0].name.removesuffix(plots[0].of) + name, caption, draw)


def _joined(tables: Sequence[Table]) -> Table:
    """The first rows of each, which are the strongest where a table is ranked."""
    first, count = tables[0], max(1, min(FEW, MOST_ROWS // len(tables)))
    rows = [(table.of, *row) for table in tables for row in table.rows[: count if len(table.rows) > 4 else None]]
    title = first.title.partition(first.of)[0] + stem(first.of) + ", by group"
    title += ": the first rows of each" * any(len(table.rows) > 4 for table in tables)
    return Table(title, ("group", *first.header), rows, [j + 1 for j in first.numeric], first.headline)


def _shortened(table: Table) -> Table:
    counts, seen, rows = Counter(stem(row[0]) for row in table.rows if "[" in row[0]), Counter[str](), []
    for row in table.rows:
        seen[name := stem(row[0])] += 1
        if counts[name] <= MOST_ROWS or seen[name] <= MOST_ROWS // 2:
            rows.append(row)
        elif seen[name] == counts[name]:
            rows.append((f"and {counts[name] - MOST_ROWS // 2:,} more of {name}", *[""] * (len(row) - 1)))
    return replace(table, rows=rows)


def sentences(texts: Iterable[str]) -> list[str]:
    """Those that say the same of many elements, but for their numbers, become one."""
    kinds = dict[Any, list[str]]()
    for i, text in enumerate(dict.fromkeys(texts)):
        kinds.setdefault(
            re.sub(r"\d[\d.,e+-]*", "", _ELEMENT.sub(r"\1", text)) if _ELEMENT.search(text) else i, []
        ).append(text)
    return [
        text
        for group in kinds.values()
        for text in (
            group
            if len(group) <= FEW
            else [f"{group[0]} The same applies to {len(group) - 1:,} other groups, apart from the numbers."]
        )
    ]
