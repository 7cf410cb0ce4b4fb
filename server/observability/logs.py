"""The server's log. Each record is one line with named fields, and no call waits for it to be written."""

import json
import logging
import os
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from fabroute.server.settings import ServerSettings

_STDERR = 2
_MAX_WAITING_LINES = 10_000
_WRITE_EVERY_SECONDS = 0.1
# The switches that the logging HOWTO lists under "Optimization".
_LOOKUPS = ("_srcfile", "logThreads", "logProcesses", "logMultiprocessing")


def fields(**values: Any) -> dict[str, Any]:
    """Named values for a record: `log.info("event", extra=fields(name=value))`."""
    return {"fields": values}


def line(record: logging.LogRecord, as_json: bool) -> str:
    """Format a record as one line with no control characters, whatever its values contain."""
    time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
    values = {name: value for name, value in getattr(record, "fields", {}).items() if value is not None}
    if record.exc_info:
        values["traceback"] = logging.Formatter().formatException(record.exc_info)
    message = record.getMessage()
    if as_json:
        head = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
        return json.dumps(head | values, default=str)
    if not message.isprintable():
        message = repr(message)
    return " ".join([time, f"{record.levelname:7}", message, *(f"{k}={v!r}" for k, v in values.items())])


class _BackgroundHandler(logging.Handler):
    """Writes from a background thread, because a pipe that nobody reads would block a call.

    If the queue fills, the oldest lines are dropped.
    """

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._records: deque[logging.LogRecord] = deque(maxlen=_MAX_WAITING_LINES)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="log-lines", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._records.append(record)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=1)
        super().close()

    def _run(self) -> None:
        while not self._closing.wait(_WRITE_EVERY_SECONDS):
            self._write()
        self._write()

    def _write(self) -> None:
        lines = []
        for _ in range(len(self._records)):
            record = self._records.popleft()
            try:
                lines.append(line(record, self._as_json) + "\n")
            except Exception:
                self.handleError(record)
        data = "".join(lines).encode(errors="backslashreplace")
        # Avoid sys.stderr: a blocked write would hold its lock, and keep the process from exiting.
        with suppress(OSError):
            while data:
                data = data[os.write(_STDERR, data) :]


@contextmanager
def logging_to_stderr(settings: ServerSettings) -> Iterator[None]:
    """Log fabroute's records at the configured level, and the warnings of its libraries."""
    as_json = settings.log_format == "json" or (settings.log_format == "auto" and not os.isatty(_STDERR))
    handler = _BackgroundHandler(as_json)
    root = logging.getLogger()
    earlier, root.handlers = root.handlers, [handler]
    logging.getLogger("fabroute").setLevel(settings.log_level.upper())
    # No line shows the caller, thread or process, so skip those slow lookups.
    lookups = {name: getattr(logging, name) for name in _LOOKUPS}
    vars(logging).update(dict.fromkeys(_LOOKUPS))
    try:
        yield
    finally:
        vars(logging).update(lookups)
        root.handlers = earlier
        handler.close()
