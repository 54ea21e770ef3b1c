"""A progress line on standard error, shown only on a terminal and only when work is long."""

from __future__ import annotations

import os
import sys
import threading
import time
from contextlib import suppress
from typing import TextIO

_BAR = 24
_REDRAW_SECONDS = 0.1


class Progress:
    """Use as `with Progress("Reading", total=n) as bar: bar.advance()`.

    Without a total, a block moves to and fro. A thread draws, so the line moves while the work is
    inside one long native call. The line is erased at the end.
    """

    def __init__(
        self,
        label: str,
        total: int | None = None,
        *,
        delay: float = 1.0,
        stream: TextIO | None = None,
    ) -> None:
        self.label, self.total, self.done = label, total, 0
        self._delay = delay
        self._stream = sys.stderr if stream is None else stream
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def advance(self, count: int = 1) -> None:
        self.done += count

    def __enter__(self) -> Progress:
        with suppress(AttributeError, ValueError):  # no stream, or a closed one
            if self._stream.isatty():
                self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self._thread.is_alive():
            self._thread.join()

    def _draw(self) -> None:
        start, wait, drawn = time.monotonic(), self._delay, 0
        with suppress(OSError, ValueError):  # the terminal has gone, and the work goes on
            while not self._finished.wait(wait):
                line = self._line(time.monotonic() - start).ljust(drawn)[: self._width()]
                self._write(line)
                wait, drawn = _REDRAW_SECONDS, len(line)
            if drawn:
                self._write(" " * drawn + "\r")

    def _line(self, seconds: float) -> str:
        if self.total:
            share = min(self.done / self.total, 1.0)
            bar, percent = "#" * int(share * _BAR), f" {share:4.0%}"
        else:
            span = _BAR - 3
            bar, percent = " " * abs(int(seconds * 10) % (2 * span) - span) + "###", ""
        return f"{self.label} [{bar:<{_BAR}}]{percent} {seconds:.0f}s"

    def _width(self) -> int:
        # A line that wraps could not be erased with a carriage return.
        with suppress(OSError):
            return (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        return 79

    def _write(self, text: str) -> None:
        self._stream.write("\r" + text)
        self._stream.flush()
