"""Messages and progress: bars on a terminal, plain lines anywhere else and in the log file."""

import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

from bids_surfmap import progress

_STYLES = {logging.WARNING: "yellow", logging.ERROR: "bold red"}
_SECONDS_BETWEEN_LINES = 30


class _Messages(logging.Filter):
    """Passes each warning once, since inputs are checked before they are used."""

    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return record.name != progress.LOGGER_NAME
        is_new = record.getMessage() not in self._warnings
        self._warnings.add(record.getMessage())
        return is_new


class _Screen(logging.Handler):
    def __init__(self, console: Console, level: int) -> None:
        super().__init__(level)
        self._console = console
        self.addFilter(_Messages())

    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith("bids_surfmap") and self.level > logging.DEBUG:
            return  # Libraries' warnings go to the log file.
        style = _STYLES.get(record.levelno)
        prefix = f"{record.levelname.lower()}: " if style else ""
        self._console.out(prefix + self.format(record), style=style, highlight=False)


class _Bars(logging.Handler):
    def __init__(self, bars: Progress) -> None:
        super().__init__()
        self._bars = bars
        self._tasks: dict[str, TaskID] = {}

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = vars(record)["progress"]
        if label not in self._tasks:
            self._tasks[label] = self._bars.add_task(label, total=total)
        self._bars.update(self._tasks[label], completed=done)
        if done == total:
            self._bars.remove_task(self._tasks.pop(label))


class _Lines(logging.Handler):
    """A line now and then, so that a long step is seen to be alive."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console
        self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            self._console.out(record.getMessage(), highlight=False)


@contextmanager
def showing_messages(*, verbose: bool, quiet: bool) -> Iterator[None]:
    console = Console(stderr=True, force_terminal=sys.stderr.isatty())
    level = logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO
    logging.getLogger("bids_surfmap").setLevel(logging.DEBUG)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # A full disk is told once, by the step that meets it.
    with ExitStack() as stack:
        stack.enter_context(_attached(_Screen(console, level)))
        if console.is_terminal and not quiet:
            columns = (
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                MofNCompleteColumn(),
            )
            bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
            stack.enter_context(_attached(_Bars(stack.enter_context(bars)), progress.LOGGER_NAME))
        elif not quiet:
            stack.enter_context(_attached(_Lines(console), progress.LOGGER_NAME))
        yield


@contextmanager
def logging_to(folder: Path, action: str) -> Iterator[None]:
    """Each command has its own file, since many jobs may share the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    name = f"{time.strftime('%Y%m%dT%H%M%S')}_{action}_{socket.gethostname()}_{os.getpid()}.log"
    handler = logging.FileHandler(folder / name, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.setLevel(logging.INFO)
    handler.addFilter(_Messages())
    with _attached(handler):
        yield


@contextmanager
def _attached(handler: logging.Handler, logger_name: str | None = None) -> Iterator[None]:
    logging.getLogger(logger_name).addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger(logger_name).removeHandler(handler)
        with suppress(OSError):
            handler.close()
