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


def print_columns(headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[bool]) -> None:
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, left, widths, strict=True)
        print("  ".join(text.ljust(width) if side else text.rjust(width) for text, side, width in cells).rstrip())


def print_table(rows: Iterable[Mapping[str, Any]], columns: Sequence[tuple[str, str, str]]) -> None:
    """Print (key, heading, format) columns, with text to the left and numbers to the right."""
    rows = list(rows)
    print_columns(
        [heading for _, heading, _ in columns],
        ([cell(row.get(key), form) for key, _, form in columns] for row in rows),
        [any(isinstance(row.get(key), str) for row in rows) for key, _, _ in columns],
    )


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


class Progress:
    """One line that is rewritten on a terminal, or a line every few seconds in a log."""

    def __init__(self, text: str) -> None:
        self.live = sys.stderr.isatty()
        self.text = text
        self.changed = self.shown = time.monotonic()

    def __call__(self, text: str) -> None:
        self.text, self.changed = text, time.monotonic()
        if self.changed - self.shown >= (0.1 if self.live else LOG_SECONDS):
            self._show(text)

    def _show(self, text: str) -> None:
        self.shown = time.monotonic()
        if self.live:
            text = _clear_line() + text[: _line_width()]
        print(text, end="" if self.live else "\n", file=sys.stderr, flush=True)

    def count_seconds(self, ended: threading.Event) -> None:
        """While there is no news, show for how long."""
        while not ended.wait(1.0):
            now = time.monotonic()
            if now - self.changed >= LOG_SECONDS and (self.live or now - self.shown >= LOG_SECONDS):
                with suppress(OSError, ValueError):
                    self._show(f"{self.text} ... {now - self.changed:.0f} s")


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
        if progress.live:
            print(_clear_line(), end="", file=sys.stderr, flush=True)
