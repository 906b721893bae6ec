"""Adds whole lines to files, pipes or standard output."""

import errno
import os
import select
import stat

from beatgraph.device.sink import ReaderGoneError
from beatgraph.device.system import IS_WINDOWS


class Appender:
    def __init__(self, header: str) -> None:
        self.header, self._header_due = header, True

    def write(self, path: str, text: str) -> None:
        """The file is opened for each batch, so that it can be rotated or removed while we run."""
        if path == "-":
            self._write_all(1, self.header * self._header_due + text)
            self._header_due = False
            return
        with open(path, "ab", buffering=0) as file:
            status = os.fstat(file.fileno())
            regular = stat.S_ISREG(status.st_mode)
            try:
                self._write_all(
                    file.fileno(), self.header * (not status.st_size if regular else self._header_due) + text
                )
            except OSError:
                if regular:
                    file.truncate(status.st_size)  # a full disk leaves no half line behind
                raise
            self._header_due = False

    @staticmethod
    def _write_all(descriptor: int, text: str) -> None:
        data = memoryview(text.encode(errors="replace"))
        while data:
            try:
                data = data[os.write(descriptor, data) :]
            except BlockingIOError:
                select.select([], [descriptor], [])
            except OSError as problem:
                if descriptor == 1 and problem.errno in (errno.EPIPE, errno.EINVAL if IS_WINDOWS else errno.EPIPE):
                    raise ReaderGoneError from None
                raise
