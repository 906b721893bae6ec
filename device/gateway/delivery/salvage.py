"""Reads the rows that are left in a damaged spool, page by page. SQLite itself gives up at the first bad one.

The layout is that of https://www.sqlite.org/fileformat2.html. An event is far smaller than a page, so none overflows.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_USUAL_PAGE, _TABLE_LEAF = 4096, 0x0D
_LOG_HEADER, _FRAME_HEADER = 32, 24


def _varint(page: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | page[end] & 0x7F
        if page[end] < 0x80:
            break
    return value, end + 1


def rows_of(page: bytes) -> Iterator[tuple[int, bytes]]:
    """Each one's number and text, which may be spoiled."""
    for i in range(int.from_bytes(page[3:5]) if page[:1] == bytes([_TABLE_LEAF]) else 0):
        with contextlib.suppress(IndexError):
            size, at = _varint(page, int.from_bytes(page[8 + 2 * i : 10 + 2 * i]))
            number, at = _varint(page, at)
            yield number, page[at + page[at] : at + size]


def _page_size(stated: int) -> int:
    return stated if stated >= 512 and stated.bit_count() == 1 else _USUAL_PAGE


def logged_pages(spool: Path) -> tuple[dict[int, bytes], int | None]:
    """The newest copy of each page in its write-ahead log, even past damage; and the spool's pages, if that tells."""
    log = Path(f"{spool}-wal")
    data = log.read_bytes() if log.exists() else b""
    size, pages, n_pages = _page_size(int.from_bytes(data[8:12])), {}, None
    salt = data[16:24] if any(data[16:24]) else None
    for at in range(_LOG_HEADER, len(data) - _FRAME_HEADER, _FRAME_HEADER + size):
        salt = salt or (data[at + 8 : at + 16] if any(data[at + 8 : at + 16]) else None)
        if data[at + 8 : at + 16] == salt:  # others are left from an earlier round of the log
            pages[int.from_bytes(data[at : at + 4])] = data[at + _FRAME_HEADER : at + _FRAME_HEADER + size]
            if n_pages := int.from_bytes(data[at + 4 : at + 8]) or None:
                pages = {number: page for number, page in pages.items() if number <= n_pages}
    return pages, n_pages


def pages_of(spool: Path, logged: dict[int, bytes], n_pages: int | None) -> Iterator[bytes]:
    """Those that it should have. One that is missing is empty."""
    with spool.open("rb") as file:
        head, n_bytes = logged.get(1) or file.read(100), spool.stat().st_size
        size = _page_size(int.from_bytes(head[16:18]))
        stored = max(-(-n_bytes // size), *logged, 0)
        for number in range(1, (n_pages or max(stored, min(int.from_bytes(head[28:32]), 2 * stored + 100))) + 1):
            if number > 2 * stored + 100:
                return
            file.seek((number - 1) * size)
            yield logged.get(number) or file.read(size)
