"""Lengths of time written with their units: `90 s`, `1h30m`, `PT1M30S`, `00:01:30`, `0 days 00:01:30`."""

import re

UNIT_SECONDS = {
    word: seconds
    for words, seconds in (
        ("ms msec msecs millis millisecond milliseconds", 0.001),
        ("s sec secs second seconds 秒", 1),
        ("m min mins minute minutes 分", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w week weeks", 604_800),
    )
    for word in words.split()
}

_PART = r"([0-9]{1,12}(?:\.[0-9]+)?) ?([a-z秒分]+),? ?"
_CLOCK = r"([0-9]{1,4}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)"
_WHOLE = re.compile(rf"(?P<parts>(?:{_PART})*)(?P<clock>{_CLOCK})?")
_ISO = re.compile(r"p([0-9]+d)?t((?:[0-9.]+[hms])+)")


def seconds_in(text: str) -> float | None:
    """Return None if the text is not a duration, or has no units, as in `90` and `01:30`."""
    text = text.lower()
    if iso := _ISO.fullmatch(text):
        text = (iso[1] or "") + iso[2]
    if not 0 < len(text) <= 60 or not (whole := _WHOLE.fullmatch(text)):
        return None
    parts = re.findall(_PART, whole["parts"])
    if whole["clock"]:
        parts += zip(whole["clock"].replace(",", ".").split(":"), "hms", strict=True)
    if any(unit not in UNIT_SECONDS for _, unit in parts):
        return None
    return sum(float(number) * UNIT_SECONDS[unit] for number, unit in parts)
