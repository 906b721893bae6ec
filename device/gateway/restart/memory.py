"""What a gateway remembers of itself from run to run, in a note beside its journal."""

import secrets
import time
from pathlib import Path

from beatgraph.device.state import Note
from beatgraph.device.system import boot_id, is_clock_set


class Memory:
    def __init__(self, folder: Path | None) -> None:
        """Without a folder it lasts for this run only."""
        self._note = folder and Note(folder / "gateway.json")
        stored = self._note.read() if self._note else {}
        has_rebooted = stored.get("boot", boot_id()) != boot_id() or time.monotonic() < stored.get("uptime", 0)
        #: The machine has been off since the last run, and may not know for how long.
        self.is_clock_lost = has_rebooted and not is_clock_set()
        #: For each `--person`, the stream and the patient that it has been found to mean.
        self.people: dict[str, list[str | None]] = stored.get("people", {})
        #: The `--person` flags of the last run.
        self.names: list[str] = stored.get("names", [])
        #: None if it cannot be stored.
        self.identity: str | None = stored.get("identity")
        if self._note and not self.identity:
            self.identity = secrets.token_hex(16)
            if not self.write():
                self.identity = None

    def write(self) -> bool:
        machine = {"boot": boot_id(), "uptime": time.monotonic()}
        content = {"identity": self.identity, **machine, "people": self.people, "names": self.names}
        return bool(self._note and self._note.write(content))
