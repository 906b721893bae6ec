"""Every stream that has been heard, so that a bed which stops stays on the page until it is dismissed or returns."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import AsyncIterator, Container
from pathlib import Path

from beatgraph.device.gateway.health import Overview
from beatgraph.device.system import private
from beatgraph.device.threads import Helper
from beatgraph.web import feed

log = logging.getLogger(__name__)
VERSION = 1
_CALL_S, _MOST_STREAMS = 2.0, 10_000
_QUIET_S = 10.0  # a stream's last moment is written down once it has been quiet for this long
_LEEWAY_S = 0.5  # between two readings of when a stream was last heard


class Roll:
    """Its file is written only when a stream comes, stops or is dismissed."""

    def __init__(self, path: Path, overview: Overview) -> None:
        self._path, self._overview, self._disk = path, overview, Helper()
        self._heard: dict[str, float] = {}  # the Unix time, of each one's last samples
        self._dismissed: dict[str, float] = {}  # likewise, for as long as the gateway holds it
        self._written: dict[str, bool] | None = None  # whether each was quiet
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            if (stored := json.loads(path.read_bytes()))["version"] == VERSION:
                self._heard = {name: float(heard or time.time()) for name, heard in stored["streams"].items()}

    def missing_from(self, held: Container[str]) -> dict[str, float]:
        """With the seconds for which each has been quiet."""
        return {name: max(time.time() - heard, 0) for name, heard in self._heard.items() if name not in held}

    def is_dismissed(self, name: str, quiet_s: float) -> bool:
        return name in self._dismissed and time.time() - quiet_s < self._dismissed[name] + _LEEWAY_S

    async def dismiss(self, name: str) -> None:
        await self._call()
        if name in self._heard:
            self._dismissed[name] = self._heard.pop(name)
        await self._call()

    async def _call(self) -> None:
        answers = {name: quiet_s for each in await self._overview.ask(feed.roll_call) for name, quiet_s in each.items()}
        self._dismissed = {x: at for x, at in self._dismissed.items() if self.is_dismissed(x, answers.get(x, 0.0))}
        self._heard |= {name: time.time() - quiet_s for name, quiet_s in answers.items() if name not in self._dismissed}
        for name in sorted(self._heard, key=self._heard.__getitem__)[:-_MOST_STREAMS]:
            del self._heard[name]
        are_quiet = {name: heard < time.time() - _QUIET_S for name, heard in self._heard.items()}
        if are_quiet != (self._written or {}) or (self._written is None and self._path.exists()):
            self._written = are_quiet
            await self._disk.call(
                self._write, {name: self._heard[name] if are_quiet[name] else None for name in are_quiet}
            )

    def _write(self, streams: dict[str, float | None]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with open(draft := self._path.with_suffix(".draft"), "w", opener=private) as file:
                json.dump({"version": VERSION, "streams": streams}, file)
            draft.replace(self._path)
        except OSError as problem:
            log.warning(
                "cannot write %s, so a restart forgets which streams are away: %s", self._path, problem.strerror
            )

    async def _keep_calling(self) -> None:
        while True:
            await self._call()
            await asyncio.sleep(_CALL_S)

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        calling = asyncio.create_task(self._keep_calling())
        try:
            yield
        finally:
            calling.cancel()
            await self._call()
