"""Keeping the remarks of decoders off the screen. Damage is never judged from them."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator

# Python's warning filters are global, as are the settings of some decoders.
_globals_lock = threading.RLock()


@contextlib.contextmanager
def without_log(library: str) -> Iterator[None]:
    """Drop what a library logs from this thread."""
    thread, logger = threading.get_ident(), logging.getLogger(library)

    def from_elsewhere(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


@contextlib.contextmanager
def without_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Ignore these warnings. One thread at a time is inside such a block."""
    with _globals_lock, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
