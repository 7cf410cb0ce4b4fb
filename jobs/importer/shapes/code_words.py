"""Words for statuses and directions, in many languages. They are used only to suggest a mapping."""

import re
import unicodedata
from functools import lru_cache

# The first that fits is taken, so a negation stands before what it negates. In scripts with spaces, an entry
# must start a word. Text is in lower case, with no accents, and with one space between its words.
_MEANINGS = (
    (
        "completed",
        r"no (error|fault|alarm)|not (cancel|abort)|[无無]异常|無異常|(異常|エラー)(なし|無し)|未取消",
    ),
    (
        "cancelled",
        r"cancel|canc$|cncl|cnl$|cxl$|can$|void|withdr|revoked|reject|delet|removed|obsolet|invalid|bad$|"
        r"called off|storn|abgesagt|geloscht|ungultig|verworfen|annul|anul|supprim|eliminad|geannul|zrusen|"
        r"iptal|batal|dibatal|da huy|huy$|отмен|удален|"
        r"取消|取り消|撤[销銷]|作[废廢]|[删刪]除|削除|[无無][效効]|"
        r"キャンセル|中止|취소|삭제|무효|ยกเลิก",
    ),
    (
        "aborted",
        r"abort|abrt|abt$|abend|abnormal|fail|error|err\b|fault|time ?d? ?out|interrupt|terminated|killed|"
        r"ng$|nok$|not ok|incomplete|not (complet|done|finish|deliver)|unsuccess|skipped|abbruch|abgebroch|"
        r"fehl(er|gesch)|storung|gestort|echec|echou|interromp|interrump|erreur|fall(id|it|o$)|falh|erro$|"
        r"afgebroken|mislukt|przerw|blad$|chyba|hata|basarisiz|gagal|that bai|ошибк|прерван|сбои|"
        r"失[败敗]|[异異]常|中[断斷]|[终終]止|[错錯][误誤]|故障|超[时時]|未完|エラー|실패|중단|중지|오류|에러|비정상|미완료",
    ),
    (
        "off",
        r"off$|disab|inactiv|blocked|closed|inhibit|prohibit|out of (service|order|use)|unavail|unus|"
        r"not (in use|used|avail|activ)|maintenance|gesperrt|inaktiv|deaktiv|aus$|ferme|hors service|"
        r"desactiv|cerrad|bloque|chius|kapali|закрыт|отключ|禁[用止]|停[用止]|不可|[关關][闭閉]|封[锁鎖]|閉鎖|"
        r"[维維][修护護]|금지|미사용|불가|비활성|차단|폐쇄",
    ),
    (
        "completed",
        r"ok$|success|succe|normal|done|comple|comp$|cmp$|finish|deliver|arrived|end(ed)?$|good$|fertig|"
        r"erledigt|abgeschlossen|erfolg|beendet|termin[ea]|reussi|finaliz|conclu|voltooid|zakoncz|dokonc|"
        r"tamam|selesai|hoan thanh|заверш|выполнен|успе|"
        r"完[成了]|成功|正常|[结結]束|終了|완료|성공|정상|สำเร็จ",
    ),
    (
        "on",
        r"on$|enab|activ|open|avail|in (use|service)|valid|approved|confirmed|planned|scheduled|aktiv|frei|"
        r"ein$|geplant|bestatigt|ouvert|abiert|apert|открыт|[启啟]用|可用|有[效効]|使用|[开開]放|[计計][划劃画]|"
        r"[确確][认認定]|予定|사용|활성|예정|확정",
    ),
    (
        "under way",
        r"queued|wait|pending|running|transferring|moving|started|in (progress|transit)|new$|assigned|"
        r"[执執]行中|[进進]行中|搬送中|等待|진행|대기",
    ),
    (
        "both",
        r"both|(two|2) ?way|bi$|bi ?dir|beid|zweiricht|(double|deux) sens|ambos|ambas|doble|doppio|entramb|"
        r"cift|обе|оба|двусторон|[双雙]方?向|両方|양방향|<[-=]*>|[↔⇄⇔]",
    ),
    (
        "backward",
        r"backward|back$|bwd$|bw$|revers|rev$|ruckw|gegenricht|zuruck|arriere|invers|indietro|обратн|назад|"
        r"反方?向|逆|역방향|<[-=]+$|←",
    ),
    (
        "forward",
        r"forward|fwd$|fw$|(one|1|single) ?way|uni$|uni ?dir|vorw|einbahn|avant|sens unique|adelante|ida$|"
        r"прям|вперед|正方?向|[单單]向|[順顺]方?向|[片一]方|[정순단]방향|[-=]+>$|→",
    ),
)
# The direction that "yes" means in a column with such a name.
_YES_UNDER = (
    ("both", r"(two|2|both) ?(way|dir)|bi ?di|reversible|beidseit|zweiricht|doble|[双雙]方?向|양방향"),
    ("forward", r"(one|1) ?way|uni ?dir|directed|einbahn|sens unique|[单單]向|一方通行|단방향"),
)
_STATUS = (
    r"\w*(status|state)|stat$|sts\b|st$|^(flag|flg|yn)$|\w*result|rslt|outcome|rc$|ret(urn)? ?(code|cd)|"
    r"zustand|ergebnis|etat|statut|estado|stato|esito|situacao|stan$|stav$|durum|trang thai|"
    r"статус|состояние|результат|状[态態况況]|狀[態況]|[结結]果|ステータス|상태|결과|สถานะ"
)
_DIRECTION = (
    r"dir(ection|ezione|eccion|ecao)?\b|\w*richtung|sens\b|sentido|kierunek|yon$|направлен|方向|向き|방향"
)
_BREAKS = re.compile(r"(?<=[a-z])(?=[A-Z])|[\s_./:()]+|(?<=\w)-(?=\w)")


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).replace("ı", "i").replace("ł", "l").replace("đ", "d")
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def _has(words: str, text: str) -> bool:
    spaced = unaccented(_BREAKS.sub(" ", text[:64]).casefold()).strip()
    return bool(re.search(f"(?:(?<![a-zа-я])|(?![a-zа-я]))(?:{unaccented(words)})", spaced))


@lru_cache(maxsize=4096)
def meaning_of(word: str) -> str | None:
    """The likely meaning of a code, or of a column name such as CANCEL_FLAG."""
    return next((meaning for meaning, words in _MEANINGS if _has(words, word)), None)


def direction_of_yes(name: str) -> str | None:
    return next((meaning for meaning, words in _YES_UNDER if _has(words, name)), None)


def names_a_status(name: str) -> bool:
    return _has(_STATUS, name)


def names_a_direction(name: str) -> bool:
    return _has(_DIRECTION, name) or direction_of_yes(name) is not None
