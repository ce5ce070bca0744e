"""Tables and JSON on standard output; progress, warnings and notes on standard error."""

import json
import logging
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from cranbench.problems import notices

LOG_SECONDS = 3.0
WAITING = "[{elapsed}] {desc}"
COUNTING = "{n_fmt}/{total_fmt} |{bar:16}| [{elapsed}, {remaining} left] {desc}"
_reserved: TextIO | None = None


def plain(value: Any) -> Any:
    """`value` as strict JSON allows: NaN and infinities become null."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def reserve_stdout() -> None:
    """Keep standard output for `print_json`. What else this process or a child writes goes to standard error."""
    global _reserved
    sys.stdout.flush()
    _reserved = os.fdopen(os.dup(1), "w", encoding="utf-8", closefd=False)
    os.dup2(2, 1)


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=2, allow_nan=False), file=_reserved or sys.stdout, flush=True)


def print_either(as_json: bool, value: Any, text: str) -> None:
    if as_json:
        print_json(value)
    else:
        print(text)


def cell(value: Any, form: str = "") -> str:
    if value is None or value != value:
        return "-"
    return format(value, form or (".4g" if isinstance(value, float) else ""))


def columns_text(headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[bool]) -> str:
    from tabulate import tabulate

    sides = ["left" if side else "right" for side in left]
    rows = list(rows)
    return tabulate(rows, headings, colalign=sides if rows else None, disable_numparse=True)


def print_table(rows: Iterable[Mapping[str, Any]], columns: Sequence[tuple[str, str, str]]) -> None:
    """Print (key, heading, format) columns, with text to the left and numbers to the right."""
    rows = list(rows)
    cells = [[cell(row.get(key), form) for key, _, form in columns] for row in rows]
    left = [any(isinstance(row.get(key), str) for row in rows) for key, _, _ in columns]
    print(columns_text([heading for _, heading, _ in columns], cells, left))


def _line_width() -> int:
    """Of standard error's terminal, less one: a line that wraps could not be rewritten."""
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    except (OSError, ValueError):
        columns = 0
    return (columns or 80) - 1


def _clear_line() -> str:
    """By spaces, since the classic Windows console prints an escape code as text."""
    return "\r" + " " * _line_width() + "\r"


class _Notices(logging.Handler):
    """Says each thing once, since the thousand files of a study may all have the same to say."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def say(self, kind: str, place: object, text: object) -> None:
        if str(text) not in self.said:
            self.said.add(str(text))
            start = _clear_line() if sys.stderr.isatty() else ""
            print(f"{start}cranbench: {kind}: {place}: {text}", file=sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple)
        if record.levelno > logging.INFO:
            self.said.discard(str(record.args[1]))
        self.say("note", *record.args)


@contextmanager
def showing_notices() -> Iterator[None]:
    """Print our warnings and notes on standard error."""
    handler, level, usual = _Notices(), notices.log.level, warnings.showwarning

    def show(message: Any, *rest: Any) -> None:
        if isinstance(message, notices.InputWarning):
            handler.say("warning", *message.args)
        else:
            usual(message, *rest)

    with warnings.catch_warnings(action="always", category=notices.InputWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        notices.log.addHandler(handler)
        notices.log.setLevel(logging.INFO)
        try:
            yield
        finally:
            notices.log.removeHandler(handler)
            notices.log.setLevel(level)


def _bar(text: str) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    # Its own lock would be a semaphore between processes, which a kill can leave behind.
    Bar.set_lock(threading.RLock())
    return Bar(
        desc=text, bar_format=WAITING, file=sys.stderr, leave=False, ncols=_line_width(), miniters=0, smoothing=0
    )


class Progress:
    """A bar on a terminal, or a line every few seconds in a log."""

    def __init__(self, text: str) -> None:
        self.bar = _bar(text) if sys.stderr.isatty() else None
        self.text = text
        self.changed = self.logged = time.monotonic()

    def __call__(self, text: str, done: int = 0, total: int = 0) -> None:
        self.text = f"{done}/{total} {text}" if total else text
        self.changed = time.monotonic()
        if self.bar is not None:
            if total and not self.bar.total:
                # What was done before, as by an earlier run, says nothing of the time that is left.
                self.bar.total, self.bar.initial, self.bar.bar_format = total, done, COUNTING
            self.bar.set_description_str(text, refresh=False)
            self.bar.update(done - self.bar.n)
        elif self.changed - self.logged >= LOG_SECONDS:
            self._log(self.text)

    def _log(self, text: str) -> None:
        self.logged = time.monotonic()
        print(text, file=sys.stderr, flush=True)

    def count_seconds(self, ended: threading.Event) -> None:
        """While there is no news, show for how long."""
        while not ended.wait(1.0):
            now = time.monotonic()
            with suppress(OSError, ValueError):
                if self.bar is not None:
                    self.bar.refresh()
                elif now - max(self.changed, self.logged) >= LOG_SECONDS:
                    self._log(f"{self.text} ... {now - self.changed:.0f} s")


@contextmanager
def working(text: str) -> Iterator[Progress]:
    """Progress for long work, with `text` until there is news. What a user's code prints goes to standard error too."""
    progress, ended = Progress(text), threading.Event()
    counter = threading.Thread(target=progress.count_seconds, args=[ended], daemon=True)
    counter.start()
    try:
        with redirect_stdout(sys.stderr):
            yield progress
    finally:
        ended.set()
        counter.join()
        if progress.bar is not None:
            progress.bar.close()
