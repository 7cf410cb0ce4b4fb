"""A few made-up traversals, and the ways in which tools write them."""

import csv
import io
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

TAIPEI = ZoneInfo("Asia/Taipei")
ZONE = ("--timezone", "Asia/Taipei")
COLUMNS = ["command_id", "seq", "from_node", "to_node", "device", "queued_at", "started_at", "completed_at"]
TIMES = "2026-05-19 08:00:00+08,2026-05-19 08:00:05+08,2026-05-19 08:01:00+08"
HEADER = ",".join(COLUMNS) + "\n"
EVENTS = "observed_at,node_id,kind,value\n"
COMMANDS = "command_id,decided_at,origin,destination,path\n"
START = datetime(2026, 5, 19, 8, tzinfo=TAIPEI)


def timed(header, *rows):
    """An export in which each @90 becomes the time 90 seconds after START."""
    text = "\n".join((header, *rows, ""))
    return re.sub("@([0-9]+)", lambda at: (START + timedelta(seconds=int(at[1]))).isoformat(), text)


def traversals(count=12, device="搬送機7", start=datetime(2026, 5, 19, 11, 56, 30, tzinfo=TAIPEI)):
    """Rows as the table returns them. They cross noon."""
    rows = []
    for number in range(count):
        queued = start + timedelta(seconds=47 * number)
        nodes = ("0012", "0340") if number % 2 == 0 else ("0340", "0056")
        times = queued, queued + timedelta(seconds=number % 20), queued + timedelta(seconds=41)
        rows.append(
            (f"{number // 2 + 1:07}", number % 2 + 1, *nodes, "LIFT3" if number % 3 else device, *times)
        )
    return rows


ROWS = traversals()


def cells(time="%Y-%m-%d %H:%M:%S", rows=ROWS, header=COLUMNS):
    write = time if callable(time) else lambda moment: moment.strftime(time)
    return [list(header), *([*map(str, row[:5]), *map(write, row[5:])] for row in rows)]


def separated(table, mark=",", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=mark, **dialect).writerows(table)
    return text.getvalue()


def padded(table, mark=" ", width_of=len):
    """The header, its underline and the rows, each column as wide as its widest cell."""
    widths = [max(map(width_of, column)) for column in zip(*table, strict=True)]
    table = [table[0], ["-" * width for width in widths], *table[1:]]
    return [
        mark.join(cell + " " * (width - width_of(cell)) for cell, width in zip(row, widths, strict=True))
        for row in table
    ]
