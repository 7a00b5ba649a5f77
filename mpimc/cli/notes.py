"""Shows on standard error what the library logs."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator

from mpimc.cli import console

_NOTICEABLE_SECONDS = 1.5


class _Notes(logging.Handler):
    """Warnings show at once. What explains a wait shows only once, and only if the wait goes on."""

    def __init__(self) -> None:
        super().__init__()
        self._shown_from: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text, now = record.getMessage(), time.monotonic()
        delay = 0 if record.levelno >= logging.WARNING else _NOTICEABLE_SECONDS
        if now >= self._shown_from.setdefault(text, now + delay):
            console.note(text)
            self._shown_from[text] = math.inf


@contextlib.contextmanager
def shown(speaks: bool) -> Iterator[None]:
    log, handler = logging.getLogger("mpimc"), _Notes() if speaks else logging.NullHandler()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
