"""The rows under a header, without the blank lines, rules and footers that tools put among them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from fabroute.jobs.importer.header import Header
from fabroute.jobs.importer.sheet import Sheet, quoted

_BATCH = 1000
_MAX_FOOTER = 20
_ID_OR_TIME = re.compile(r"\w*[0-9]", re.ASCII).match
_RULE = re.compile(r"[-=+|:_*\s\x1a\0]*|\s*```\w*\s*")
_ROW_COUNT = re.compile(
    r"\(([0-9]+) ?[^\W\d][^\d]*\)"
    r"|([0-9]+) (?:rows?|records?|record\(s\)|row\(s\)) (?:selected|in set|affected).*",
    re.IGNORECASE,
)
_TOOL_REMARK = re.compile(r"(completion time|elapsed|time|完成时间|完成時間) ?:.*", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|合计|合計|总计|總計|합계):?", re.IGNORECASE)
_FIGURE = re.compile(r"[-0-9.,]*")
# Words, where the stump of a row that was cut short would have an id or a time.
_SENTENCE = re.compile(r"[^\W\d]{2}:? .*[^\W\d]{2}|[^\W\d]{2}[:：]|[^\W\d]{4} [0-9]")


@dataclass
class BadRow:
    line: int
    reason: str
    cells: list[str] = field(default_factory=list)


@dataclass
class Batch:
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    bad: list[BadRow] = field(default_factory=list)
    # Lines of text that were passed over, and the number of rows that any of them claims.
    footers: list[str] = field(default_factory=list)
    claimed: int = 0

    def column(self, place: int) -> list[str]:
        return [cells[place].strip() for cells in self.rows]


def batches(sheet: Sheet, header: Header) -> Iterator[Batch]:
    width = len(header.names)
    first = min(header.places.values())
    first_name = header.names[first]
    batch = Batch()
    # Remarks are a footer only if no row follows them.
    remarks: list[BadRow] = []
    for line, cells, fault in sheet.lines():
        if line <= header.line:
            continue
        # Most rows are plainly rows, and are spared a closer look.
        lead = cells[first].strip() if len(cells) == width and not fault else ""
        if not _ID_OR_TIME(lead) or lead == first_name:
            filled = [text for cell in cells if (text := cell.strip())]
            if _is_furniture(filled, header, batch):
                continue
            if width > 1 and not fault and len(remarks) < _MAX_FOOTER and _is_remark(filled, header):
                remarks.append(BadRow(line, f"{quoted(' '.join(filled))} is not a row of the table", cells))
                continue
            fault = fault or _misfit(cells, header)
        if remarks:
            batch.bad += remarks
            remarks = []
        if fault:
            batch.bad.append(BadRow(line, fault, cells))
        else:
            batch.lines.append(line)
            batch.rows.append(cells)
        if len(batch.rows) + len(batch.bad) >= _BATCH:
            yield batch
            batch = Batch()
    batch.footers += [" ".join(remark.cells).strip() for remark in remarks]
    yield batch


def _is_furniture(filled: list[str], header: Header, batch: Batch) -> bool:
    if all(map(_RULE.fullmatch, filled)) or filled == [name for name in header.names if name]:
        return True
    if len(filled) > 1:
        return False
    if count := _ROW_COUNT.fullmatch(filled[0]):
        batch.claimed += int((count[1] or count[2])[:18])
    return bool(count or _TOOL_REMARK.fullmatch(filled[0]))


def _is_remark(filled: list[str], header: Header) -> bool:
    if _TOTAL.fullmatch(filled[0]):
        return all(map(_FIGURE.fullmatch, filled[1:]))
    return len(filled) == 1 and header.table != "node" and bool(_SENTENCE.search(filled[0]))


def _misfit(cells: list[str], header: Header) -> str | None:
    width = len(header.names)
    if len(cells) < width:
        return (
            f"the row stops before column {quoted(header.names[len(cells)])}, "
            f"at the value {quoted(cells[-1])}: it has {len(cells)} cells and the header has {width}"
        )
    if extra := next((cell for cell in cells[width:] if cell.strip()), None):
        return (
            f"the value {quoted(extra)} lies past the last column: the row has {len(cells)} cells and the "
            f"header has {width}. A cell that holds the separator must be in quotes"
        )
    return None
