"""The words that sites use for our columns and codes. They only ever lead to a suggestion."""

import re
from collections.abc import Collection
from functools import lru_cache

from fabroute.jobs.importer.shapes.code_words import meaning_of, unaccented

_FROM = (
    "from src source origin orig von quelle origen origem origine 起点 起點 来源 來源 起始 搬送元 出発地 출발"
)
_TO = (
    "to dst dest destination target next nach ziel destino destinazione 终点 終點 目的 目标 目標 搬送先 도착"
)
_START = "started start entry enter begin pickup beginn anfang inicio inizio debut 开始 開始 시작"
_END = (
    "completed complete comp leave exit end ended finish finished done dropoff delivered ende fin fim "
    "结束 結束 完成 完了 終了 완료 종료"
)
_CREATED = "create created request requested req receive received issue issued submit submitted"
_WHEN = "time timestamp ts datetime date when zeit zeitpunkt hora heure 时间 時間 时刻 時刻 日時 시간 시각"


def _words(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


# For each column: words that mean it, and words that may.
WORDS = {
    column: (_words(strong), _words(weak))
    for column, (strong, weak) in {
        "command_id": (
            "command cmd job task order trip case ride shipment auftrag orden ordre 命令 指令 任务 任務 명령",
            "id transfer run 搬送",
        ),
        "carrier_id": (
            "carrier cst cassette foup lot parcel package pallet tote bike 载具 載具 キャリア 캐리어",
            "box train bus",
        ),
        "carrier_type": ("", ""),
        "seq": ("seq sequence step leg hop 序号 序號", ""),
        "from_node": (_FROM, "start pickup pu departure dep"),
        "to_node": (_TO, "end dropoff do arrival arr"),
        "origin": (_FROM, "start pickup pu departure dep"),
        "destination": (_TO, "end dropoff do arrival arr"),
        "node_id": (
            "node port address adr location loc station stop place activity position ort 位置 站点 場所 위치",
            "machine equipment eqp tool stocker operation zone center concept",
        ),
        "device": (
            "device unit crane vehicle machine eqp equipment resource oht gerat anlage equipo 设备 設備",
            "",
        ),
        "device_id": ("device unit crane", "equipment eqp"),
        "queued_at": ("queued queue wait enqueued", f"arrive arrival {_CREATED}"),
        "started_at": (_START, "depart departed departure dep"),
        "completed_at": (_END, "stop arrive arrived arrival arr"),
        "decided_at": (f"decided decision {_CREATED}", "assign assigned"),
        "ended_at": ("cancel cancelled canceled abort aborted", ""),
        "arrived_at": (
            "arrive arrived arrival arr in ankunft llegada arrivee 到达 到達 到着",
            f"{_START} {_WHEN}",
        ),
        "departed_at": ("depart departed departure dep left leave out abfahrt salida 离开 離開 出発", _END),
        "observed_at": (f"observed {_WHEN}", "log at"),
        "event_at": (f"event {_WHEN}", "log at"),
        "starts_at": ("starts closed", "start from begin von beginn desde inicio 开始 開始 시작"),
        "ends_at": ("ends until reopened", "end to bis ende hasta fin 结束 結束 終了 종료"),
        "duration": ("duration dur elapsed dwell travel took", "transfer move seconds secs sec minutes mins"),
        "queue_duration": ("wait waited waiting queue queued", ""),
        "seconds": ("seconds secs sec duration nominal 秒", "time"),
        "length": (
            "length len distance dist laenge lange longueur longitud 长度 長度 長さ 距离 距離 길이 거리",
            "",
        ),
        "speed": ("speed velocity vel vmax geschwindigkeit vitesse velocidad 速度 속도", ""),
        "x": ("x", ""),
        "y": ("y", ""),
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
        "enabled": ("enabled enable active use used usable avail available on onoff valid", ""),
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
# A column name with one of these words describes a thing, as CARRIER_TYPE does, and is not its id.
ATTRIBUTES = _words(
    "type kind class desc description count qty lat lon lng latitude longitude distance planned plan "
    "scheduled sched estimated expected"
)
# A list may say when a row was last edited.
EDITS = _words("updated update upd modified changed created create installed install edited valid")
WHEN = _words(f"{_WHEN} at tm")
STAGES = _words(f"{_START} {_END} arrive arrived arrival depart departed departure dispatch")
# A numeric column with one of these words in its name is not a point in time.
NO_MOMENTS = (
    IDS
    | LENGTHS
    | WORDS["length"][0]
    | WORDS["speed"][0]
    | WORDS["seq"][0]
    | _words("travel cost weight x y z pos position offset mm m km count lat lon")
)
DATE_PARTS = (_words("year yr yy yyyy jahr 年"), _words("month mo mon mm monat 月"), _words("day dd tag 日"))
LOGGING = _words("recorded logged inserted exported written loaded due deadline")
TOTALS = _words("count total sum average avg mean moves trips n")

_KNOWN = {word for pair in WORDS.values() for words in pair for word in words if word not in "xy"}
_KNOWN |= DEVICES | ATTRIBUTES
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\0-\x7f]+")
_STAGES = {
    "aborted": "abort|cancel|withdraw|fail",
    "completed": "complet|finish|end$|ended|done|deliver|arriv",
    "started": "start|transferring|begin|depart|moving|running|progress|[开開]始|시작",
    "queued": "queue|creat|request|receiv|schedul|wait|submit|initiat",
}


@lru_cache(maxsize=4096)
def words_of(name: str) -> frozenset[str]:
    """The words in a column name, including known words at either end of a compound such as LOGTIME."""
    found = {word.lower() for word in _WORD.findall(unaccented(name))} if len(name) <= 64 else set()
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
    for event in events:
        if stages[event] == "ignore" and (meaning := meaning_of(event)) in (
            "completed",
            "aborted",
            "cancelled",
        ):
            stages[event] = meaning or "ignore"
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
