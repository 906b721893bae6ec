"""Knows when a history's disk has gone, so that no new history is made under its mount point."""

import logging
import os
from pathlib import Path

from beatgraph.device.settings import Settings
from beatgraph.device.state import Note, state_path
from beatgraph.history.tables import is_history

log = logging.getLogger(__name__)


class Place:
    """Notes, beside the journals, on which mount a history was last seen."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self._folder = folder
        path = state_path(Settings(spool=settings.spool), "history", os.path.abspath(folder))
        self._note = Note(path.with_suffix(".json"))
        self._known = self._note.read()
        self._was_seen = self._has_said = False

    def check(self) -> None:
        """Raise OSError if the history is not there, and ought to be."""
        mount = self._known.get("mount")
        is_awaited = self._was_seen or self._known.get("is_awaited") or (mount and not os.path.ismount(mount))
        if is_awaited and not is_history(self._folder):
            self._keep(self._known | {"is_awaited": True})
            if not self._has_said:
                said = "%s has gone. To begin a new history there, delete %s and start again"
                log.warning(said, self._folder, self._note.path)
                self._has_said = True
            raise OSError("the history has gone, as when its disk drops off, and is waited for")

    def note_found(self) -> None:
        real = self._folder.resolve()
        self._keep({"mount": str(next(filter(os.path.ismount, (real, *real.parents)))), "is_awaited": False})
        self._was_seen, self._has_said = True, False

    def _keep(self, known: dict[str, object]) -> None:
        if any(self._known.get(key) != value for key, value in known.items()):
            self._known = known
            self._note.write(known)
