"""Keeps compiled kernels on disk. It differs from Numba's own `cache=True` in four ways.

- Numba notices a change only in a kernel's own file, so an upgrade could keep stale code from the files that it
  inlines. Here the folder is named for the contents of all of them.
- Numba reads a cache only where it can also write, which a read-only install rules out.
- Numba loads its whole compiler before it looks in the cache, which doubles the time to start.
- Numba runs whatever machine code it finds, though a power cut may have left zeros in it. Here it has a checksum.
"""

import contextlib
import functools
import os
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, serialize

from beatgraph.kernels.sources import FOLDER, announce_compiling, digest


@functools.cache
def _candidates() -> list[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or platformdirs.user_cache_dir()
    bases = numba.config.CACHE_DIR, FOLDER / "__pycache__", home
    return [Path(base, f"beatgraph-{digest()}") for base in bases if base]


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def folder_for(function: Callable[..., Any]) -> Path | None:
    """Where this kernel is already, or else the first place that can be written."""
    index = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}-*.nbi"
    for folder in _candidates():
        if os.access(folder, os.R_OK) and any(folder.glob(index)):
            return folder
    return next(filter(_is_writable, _candidates()), None)


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> "_Locator | None":
        folder = folder_for(function)
        return cls(folder) if folder else None


def _sealed(value: Any) -> tuple[int, bytes]:
    content = serialize.dumps(value)
    return zlib.crc32(content), content


def _unsealed(checksum: int, content: bytes) -> Any:
    if zlib.crc32(content) != checksum:
        raise ValueError("a kept kernel is damaged")
    return serialize.loads(content)


class _Implementation(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)

    def reduce(self, compiled: Any) -> Any:
        return _sealed(super().reduce(compiled))

    def rebuild(self, context: Any, kept: Any) -> Any:
        return super().rebuild(context, _unsealed(*kept))


class KernelCache(caching.Cache):  # type: ignore[misc]
    """Raises RuntimeError if there is nowhere to keep the kernel."""

    _impl_class = _Implementation

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if compiled := self._load_overload(signature, context):
                return compiled
        except Exception:  # a file damaged by a power cut fails in any of many ways; compiling replaces it
            with contextlib.suppress(OSError):
                self.flush()
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            self._save_overload(signature, compiled)


class _StepImplementation(_Implementation):
    def rebuild(self, _context: Any, kept: Any) -> Any:
        return _unsealed(*kept)


class StepCache(KernelCache):
    _impl_class = _StepImplementation

    def keep(self, signature: Any, context: Any, translated: Any) -> None:
        with contextlib.suppress(OSError):
            self._cache_file.save(self._index_key(signature, context.codegen()), _sealed(translated))
