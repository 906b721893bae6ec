"""Where a gateway keeps what it needs in its next run, and the small notes among that."""

import contextlib
import hashlib
import json
import logging
import os
from pathlib import Path
from typing import Any

from beatgraph.device.address import scheme_of, without_secrets
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.device.system import private, state_folder

log = logging.getLogger(__name__)


def state_path(settings: Settings, kind: str, sink: str, share: str = "") -> Path:
    """Give a path for each name, source, sink and share, so that a run finds what the same command left."""
    folder = settings.spool or state_folder()
    route = f"{settings.name or ''}\n{without_secrets(settings.source)}\n{without_secrets(sink)}{share}"
    return folder / f"{kind}-{hashlib.sha256(route.encode(errors='replace')).hexdigest()[:16]}"


def purpose_of(settings: Settings) -> str:
    """Give what sets a gateway with no name apart from others on its source: its history, or else its sinks."""
    if settings.history:
        return os.path.abspath(settings.history)
    return " ".join(
        without_secrets(each) if scheme_of(each) else os.path.abspath(each) for each in settings.destinations
    )


class Note:
    """A small JSON file with a version, which only its owner may read and which is never seen half written."""

    def __init__(self, path: Path, version: int = 1) -> None:
        self.path, self._version = path, version

    def read(self) -> dict[str, Any]:
        """Give its content, which is empty if the file is missing or damaged."""
        try:
            content: dict[str, Any] = json.loads(self.path.read_bytes())
            is_newer = content["version"] > self._version
        except OSError:
            return {}
        except (ValueError, TypeError, KeyError):
            log.warning("%s is damaged, and is passed over", self.path)
            return {}
        if is_newer:
            raise UserError(f"{self.path} is version {content['version']}; this beatgraph reads up to {self._version}")
        return content

    def replace(self, content: dict[str, Any]) -> None:
        """Write it, or raise OSError and leave it as it was."""
        draft = self.path.with_suffix(f".{os.getpid()}.draft")
        try:
            with open(draft, "w", opener=private) as file:
                json.dump(content | {"version": self._version}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def write(self, content: dict[str, Any]) -> bool:
        """Write it, and tell whether that worked. A failure is logged."""
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self.replace(content)
        except OSError as problem:
            log.warning("cannot write %s, so the next run will not know it: %s", self.path, problem.strerror)
            return False
        return True
