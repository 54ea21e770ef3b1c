"""The progress line appears on a terminal during long work, and nowhere else."""

import io
import threading

from arpanel._base.progress import Progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.drawn.set()


def test_long_work_is_drawn_and_erased():
    terminal = Terminal()
    progress = Progress("Writing", 4, delay=0, stream=terminal)
    progress.advance(2)
    with progress:
        assert terminal.drawn.wait(30)
    _, line, *_, blank, end = terminal.getvalue().split("\r")
    assert line.startswith("Writing [############            ]  50%")
    assert (blank, end) == (" " * len(line), "")


def test_short_work_and_pipes_get_nothing():
    for stream, delay in ((Terminal(), 600), (io.StringIO(), 0)):
        with Progress("Reading", delay=delay, stream=stream):
            pass
        assert stream.getvalue() == ""
