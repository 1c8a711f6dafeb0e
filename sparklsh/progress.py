"""Saying how far a job has come: as lines in the log, and on a bar where one is open."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger("sparklsh")

_bar: ContextVar[Any] = ContextVar("sparklsh_bar", default=None)
_COUNTED = "{desc} {bar} pass {n:.1f} of at most {total:.0f}, {remaining} left at most"
_SHARE = "{desc} {bar} {percentage:.0f}%, {remaining} left"
_UNCOUNTED = "{desc} {elapsed}"


def stage(name: str, passes: int | None = None, done: int = 0) -> None:
    """Begin a stage, of at most this many passes if that is known."""
    if (bar := _bar.get()) is None:
        log.info("%s", name)
        return
    bar.bar_format, bar.total = _COUNTED if passes else _UNCOUNTED, passes
    bar.set_description_str(name, refresh=False)
    bar.initial = done
    bar.reset(passes)
    bar.update(done)


class Stopwatch:
    """Begins each stage of a job, and keeps the seconds that it took."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, passes: int | None = None, done: int = 0) -> Iterator[None]:
        began = time.perf_counter()
        stage(name, passes, done)
        yield
        self.seconds[name] = time.perf_counter() - began


def reach(share: float) -> None:
    """Say how much of a stage without passes is done."""
    if (bar := _bar.get()) is not None:
        bar.bar_format, bar.total = _SHARE, 1
        bar.update(share - bar.n)


def advance(passes: float) -> None:
    if (bar := _bar.get()) is not None:
        bar.update(passes)


@contextmanager
def bar(shown: bool = True) -> Iterator[None]:
    """Draw the stages that run inside: on a terminal, or as a notebook's widget."""
    if not shown or _bar.get() is not None:
        yield
        return
    from tqdm.auto import tqdm  # only the driver needs it

    with tqdm(bar_format=_UNCOUNTED, leave=False, mininterval=0, miniters=0) as opened:
        token = _bar.set(opened)
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def bar_aside() -> Iterator[None]:
    """Take the bar off the terminal while something else is written there."""
    if (opened := _bar.get()) is None:
        yield
        return
    with opened.external_write_mode():
        yield


def say(line: str) -> None:
    """On standard output."""
    with bar_aside():
        print(line, flush=True)
