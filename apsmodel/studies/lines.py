"""A text file that several processes append lines to, and that an editor may have saved in between."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from apsmodel.errors import ModelError

_MARK = "\ufeff"
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # the first begins as the third does
_LINE_END = re.compile(r"\r\n|\r|\n")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # as on some cluster file systems


class Lines:
    """Reads what has been added since it last read, and appends in the file's own encoding and line ends.

    Attributes
    ----------
    tail : str
        What follows the last line end.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._forget()

    def _forget(self) -> None:
        self.tail, self._encoding, self._ending = "", "utf-8", "\n"
        self._count, self._offset = 0, 0  # the lines that have ended, and their bytes
        self._last = b""  # the end of those bytes, by which a file that was saved again is noticed

    @contextlib.contextmanager
    def opened(self, writing: bool) -> Iterator[BinaryIO]:
        """The file, locked against every writer."""
        with self.path.open("a+b" if writing else "rb") as file, _locked(file, writing):
            try:
                yield file
            finally:
                file.flush()

    def read(self, file: BinaryIO) -> list[tuple[int, str]]:
        """The new lines with their numbers, and last the `tail`."""
        file.seek(self._offset - len(self._last))
        if file.read(len(self._last)) != self._last:
            self._forget()
            file.seek(0)
        data = file.read()
        if not self._offset:
            self._encoding = _encoding_of(data)
        try:  # a character that was cut in two at the very end is left out
            text = codecs.getincrementaldecoder(self._encoding)().decode(data)
        except UnicodeDecodeError as error:
            before = data[: error.start].decode(self._encoding)
            raise ModelError(
                f"Line {self._count + len(_LINE_END.findall(before)) + 1} of {self.path} is not "
                f"{self._encoding.upper()} text, and the file is left as it is. If it is the store of a "
                "study, save it as UTF-8. Otherwise name another file."
            ) from None
        if not self._offset and (ending := _LINE_END.search(text)):
            self._ending = ending.group()
        lines = _LINE_END.split(text)
        numbered = [(number, line.strip(_MARK)) for number, line in enumerate(lines, self._count + 1)]
        self._passed(text[: len(text) - len(lines[-1])].encode(self._encoding), len(lines) - 1)
        self.tail = lines[-1]
        return numbered

    def append(self, file: BinaryIO, line: str, keep_tail: bool) -> None:
        """Add a line to a file that has just been read. The `tail` is given its line end, or is cut off."""
        kept = self.tail if keep_tail else ""
        if file.seek(0, os.SEEK_END) > (end := self._offset + len(kept.encode(self._encoding))):
            file.truncate(end)
        text = self._ending * bool(kept) + line + self._ending
        file.write(text.encode(self._encoding))
        self._passed((kept + text).encode(self._encoding), 1 + bool(kept))
        self.tail = ""

    def _passed(self, data: bytes, lines: int) -> None:
        self._count, self._offset = self._count + lines, self._offset + len(data)
        self._last = (self._last + data[-256:])[-256:]


def _encoding_of(data: bytes) -> str:
    """The encoding, from a byte-order mark or from the width of the character that JSON begins with."""
    for encoding in _WIDE:
        if data.startswith(tuple(first.encode(encoding) for first in _MARK + "{ \t\r\n")):
            return encoding
    return "utf-8"


@contextlib.contextmanager
def _locked(file: BinaryIO, writing: bool) -> Iterator[None]:
    """Wait for the system's lock on the file, which is freed if its holder dies."""
    if sys.platform == "win32":
        import msvcrt

        def lock(mode: int) -> None:
            file.seek(0)
            msvcrt.locking(file.fileno(), mode, 1)

        take, free = msvcrt.LK_LOCK, msvcrt.LK_UNLCK
    else:
        import fcntl

        def lock(mode: int) -> None:
            try:
                fcntl.flock(file, mode)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise

        take, free = fcntl.LOCK_EX if writing else fcntl.LOCK_SH, fcntl.LOCK_UN
    lock(take)
    try:
        yield
    finally:
        lock(free)
