"""The words that sites use for our columns and codes. They only ever lead to a suggestion."""

import re
from collections.abc import Collection
from functools import lru_cache

_FROM = "from src source origin orig 起点 起點 来源 來源 출발"
_TO = "to dst dest destination target next 终点 終點 目的 도착"
_START = "started start entry enter begin pickup 开始 開始 시작"
_END = (
    "completed complete comp leave exit end ended finish finished done dropoff delivered "
    "结束 結束 完成 終了 완료"
)
_CREATED = "create created request requested req receive received issue issued submit submitted"
_WHEN = "time timestamp ts datetime date when 时间 時間 시간"


def _words(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


# For each column: words that mean it, and words that may.
WORDS = {
    column: (_words(strong), _words(weak))
    for column, (strong, weak) in {
        "command_id": (
            "command cmd job task order trip case ride shipment 命令 任务 任務",
            "id transfer run",
        ),
        "carrier_id": (
            "carrier cst cassette foup lot parcel package pallet tote bike 载具 載具",
            "box train bus",
        ),
        "carrier_type": ("", ""),
        "seq": ("seq sequence step leg hop 序号 序號", ""),
        "from_node": (_FROM, "start pickup pu departure dep"),
        "to_node": (_TO, "end dropoff do arrival arr"),
        "origin": (_FROM, "start pickup pu departure dep"),
        "destination": (_TO, "end dropoff do arrival arr"),
        "node_id": (
            "node port address adr location loc station stop place activity position 位置 站点",
            "machine equipment eqp tool stocker operation zone center concept",
        ),
        "device": ("device unit crane vehicle machine eqp equipment resource oht 设备 設備", ""),
        "device_id": ("device unit crane", "equipment eqp"),
        "queued_at": ("queued queue wait enqueued", f"arrive arrival {_CREATED}"),
        "started_at": (_START, "depart departed departure dep"),
        "completed_at": (_END, "stop arrive arrived arrival arr"),
        "decided_at": (f"decided decision {_CREATED}", "assign assigned"),
        "ended_at": ("cancel cancelled canceled abort aborted", ""),
        "arrived_at": ("arrive arrived arrival arr in 到达 到達", f"{_START} {_WHEN}"),
        "departed_at": ("depart departed departure dep left leave out 离开 離開", _END),
        "observed_at": (f"observed {_WHEN}", "log at"),
        "event_at": (f"event {_WHEN}", "log at"),
        "starts_at": ("starts closed", "start from begin"),
        "ends_at": ("ends until reopened", "end to"),
        "duration": ("duration dur elapsed dwell travel took", "transfer move seconds secs sec minutes mins"),
        "queue_duration": ("wait waited waiting queue queued", ""),
        "seconds": ("seconds secs sec duration nominal", "time"),
        "outcome": ("outcome result 结果 結果", "status"),
        "event": ("event lifecycle transition ceid 事件", "state status action"),
        "path": ("path route 路径 路徑", "via"),
        "priority": ("priority prio pri", ""),
        "kind": ("kind metric", "event type tag signal"),
        "value": ("value val reading", "count"),
        "waiting": ("waiting wait queue queued qlen", ""),
        "moving": ("moving transit", ""),
        "zone_busy": ("busy utilization utilisation", ""),
        "active_carriers": ("active", "carriers"),
        "stored": ("stored stock inventory occupied", "wip"),
        "crane_down": ("down alarm fault", ""),
        "enabled": (
            "enabled enable active use used usable avail available on onoff valid",
            "status state flag yn",
        ),
        "disabled": ("disabled disable blocked inhibit inhibited closed", ""),
        "capacity": ("capacity shelves slots", ""),
        "reason": ("reason cause", ""),
    }.items()
}
DIRECTIONS = _words(f"{_FROM} {_TO}")
DEVICES = _words("device dev equipment eqp eq machine unit stocker stk tool")
PORTS = _words("port pt")
IDS = _words("id no code key uuid")
LENGTHS = _words("duration dur elapsed dwell")
# A column with one of these says something about a thing, and is not the thing.
ATTRIBUTES = _words(
    "type kind class desc description count qty lat lon lng latitude longitude distance planned plan "
    "scheduled sched estimated expected"
)
# A list may say when a row was last edited.
EDITS = _words("updated update upd modified changed created create installed install edited valid")
TOTALS = _words("count total sum average avg mean moves trips n")

_KNOWN = {word for pair in WORDS.values() for words in pair for word in words} | DEVICES | ATTRIBUTES
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\0-\x7f]+")
_STAGES = {
    "aborted": "abort|cancel|withdraw|fail",
    "completed": "complet|finish|end$|ended|done|deliver|arriv",
    "started": "start|transferring|begin|depart|moving|running|progress",
    "queued": "queue|creat|request|receiv|schedul|wait|submit|initiat",
}
_SUCCESS = re.compile(
    r"0+|ok|success(ful)?|succeeded|normal|done|complete|comp|finished|delivered", re.IGNORECASE
)


@lru_cache(maxsize=4096)
def words_of(name: str) -> frozenset[str]:
    """Also those at either end of a run such as LOGTIME."""
    found = {word.lower() for word in _WORD.findall(name)} if len(name) <= 64 else set()
    for run in found - _KNOWN:
        for word in _KNOWN:
            if not word.isascii():
                found |= {word} if word in run else set()
            elif run.startswith(word) and (len(word) > 3 or run[len(word) :] in _KNOWN | IDS):
                found |= {word, run[len(word) :]}
            elif run.endswith(word) and len(word) > 3:
                found.add(word)
    return frozenset(found)


def likely_stages(events: Collection[str]) -> dict[str, str]:
    """What each of a controller's events probably is: a stage of the move, or `ignore`."""
    stages = {
        event: next((stage for stage, words in _STAGES.items() if re.search(words, event.lower())), "ignore")
        for event in events
    }
    # E82 and E88 also report a vehicle's or a crane's own steps, and the attempt to abort.
    transfers = [event for event in events if event.lower().startswith("transfer")]
    for event in events:
        is_attempt = re.search("(abort|cancel).*(initiat|fail)", event.lower())
        if is_attempt or (len(transfers) > 1 and event not in transfers and stages[event] != "queued"):
            stages[event] = "ignore"
    if "started" not in stages.values():
        stages |= {
            e: "started" for e, stage in stages.items() if stage == "queued" and "initiat" in e.lower()
        }
    return stages


def means_success(outcome: str) -> bool:
    return bool(_SUCCESS.fullmatch(outcome))
