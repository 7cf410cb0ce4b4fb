"""What SQL tools and spreadsheets put around a table's rows."""

import re

RULE = re.compile(r"[-=+|:_*\s\x1a\0]*|\s*```\w*\s*")

_ROW_COUNT = re.compile(
    r"\(([0-9]+) ?[^\W\d][^\d]*\)"
    r"|([0-9]+) (?:rows?|records?|record\(s\)|row\(s\)) (?:selected|in set|affected).*"
    r"|已(?:选择|選取) ?([0-9]+) ?[^\d]{1,5}",
    re.IGNORECASE,
)
_TOOL_REMARK = re.compile(r"(completion time|elapsed|time|完成时间|完成時間) ?:.*|SQL>.*", re.IGNORECASE)
TOTAL = re.compile(r"((grand )?totals?|sum|合计|合計|总计|總計|합계):?", re.IGNORECASE)
_FIGURE = re.compile(r"[-0-9.,]*")
# Matches prose. A truncated row would have an id or a time here instead.
_SENTENCE = re.compile(r"[^\W\d]{2}:? .*[^\W\d]{2}|[^\W\d]{2}[:：]|[^\W\d]{4} [0-9]")


def rows_claimed(line: str) -> int | None:
    """The row count that a SQL tool's footer states: 0 if it states none, and None for other lines."""
    if count := _ROW_COUNT.fullmatch(line):
        return int(count[count.lastindex or 0][:18])
    return 0 if _TOOL_REMARK.fullmatch(line) else None


def is_remark(filled: list[str], table: str) -> bool:
    """Whether a row's filled cells read as a total or a sentence."""
    if TOTAL.fullmatch(filled[0]):
        return all(map(_FIGURE.fullmatch, filled[1:]))
    return len(filled) == 1 and table not in ("node", "device") and bool(_SENTENCE.search(filled[0]))
