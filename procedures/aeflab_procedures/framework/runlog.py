"""The log of one run."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

LOGGERS = ("aeflab", "aeflab_drivers", "aeflab_procedures")

for _name in LOGGERS:
    logging.getLogger(_name).addHandler(logging.NullHandler())


class _RunLog(logging.FileHandler):
    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", errors="backslashreplace")
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        owner = os.getpid(), threading.get_ident()
        self.addFilter(lambda record: (os.getpid(), record.thread) == owner)

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the run's own next write, and must not disturb the clean-up."""


@contextlib.contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Write what aeflab logs from this thread to ``path``."""
    handler = _RunLog(path)
    for logger in map(logging.getLogger, LOGGERS):
        logger.addHandler(handler)
        if logger.level == logging.NOTSET and logger.getEffectiveLevel() > logging.INFO:
            logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        for name in LOGGERS:
            logging.getLogger(name).removeHandler(handler)
        with contextlib.suppress(OSError):
            handler.close()
