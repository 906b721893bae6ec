"""For `doctor`: that the adapter works, and that the straps of a `ble://` source send."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable

from beatgraph.device.address import scheme_of
from beatgraph.device.ble.heart_rate import Measurement
from beatgraph.device.ble.link import Link, Listeners
from beatgraph.device.ble.radio import ADDRESS, Seen, scan
from beatgraph.device.ble.source import SCAN_S, Wanted
from beatgraph.device.errors import UserError, printable
from beatgraph.device.settings import Settings

_MORE_FRAMES_S = 3.0  # for a trace
_MOST_LINES = 300


class Trace:
    """Lines for a bug report. They hold no ECG, no heart rate, and no strap's address or serial number."""

    def __init__(self) -> None:
        self.lines, self._started = ["beatgraph Bluetooth trace, version 1"], time.monotonic()

    def add(self, text: str) -> None:
        text = re.sub(ADDRESS, "ADDRESS", printable(text, 1000))
        if len(self.lines) < _MOST_LINES:
            self.lines.append(f"{time.monotonic() - self._started:7.3f}  {text}")


async def _until_it_sends(link: Link, heard: asyncio.Event, linger_s: float) -> None:
    running, waiting = asyncio.create_task(link.run(asyncio.Lock())), asyncio.create_task(heard.wait())
    await asyncio.wait([running, waiting], return_when=asyncio.FIRST_COMPLETED)
    await asyncio.wait([running], timeout=linger_s)
    for task in (running, waiting):
        task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await running


async def _try(strap: Seen, trace: Callable[[str], None], linger_s: float, pair_first: bool = False) -> str:
    heard = asyncio.Event()
    sends = ["ECG"]

    def hear_intervals(measurement: Measurement) -> None:
        sends[0] = "intervals, and no ECG"
        if len(measurement.intervals) or link.problem:
            heard.set()

    link = Link(strap, Listeners(lambda *_: heard.set(), trace=trace, heart_rate=hear_intervals), pair_first)
    try:
        await _until_it_sends(link, heard, linger_s)
    except ConnectionError as problem:
        if link.pair_first and not pair_first:
            return await _try(strap, trace, linger_s, True)
        raise ConnectionError(f"{strap.description}: {problem}") from None
    if link.problem:
        raise ConnectionError(f"{strap.description}: {link.problem}")
    battery = "" if link.battery is None else f", and its battery is at {link.battery}%"
    return f"{strap.description} sends {sends[0]}{battery}"


async def check(settings: Settings, trace: Trace | None = None) -> str:
    """Raises UserError."""
    note = (trace or Trace()).add
    try:
        if scheme_of(settings.source) != "ble":
            await scan(0.1)
            return "the adapter is on"
        try:
            wanted, straps = Wanted(settings), await scan(SCAN_S)
        except ConnectionError as problem:
            note(f"cannot scan: {problem}")
            raise
        models = [re.match(r"Polar \w+|Movesense|", each.name) for each in straps]
        note(f"in reach: {', '.join((model and model[0]) or 'another make' for model in models) or 'no strap'}")
        chosen = wanted.among(straps)
        if not chosen or (any(wanted.unfound) and not wanted.all):
            raise UserError(wanted.missing(straps))
        return "; ".join([await _try(strap, note, _MORE_FRAMES_S * bool(trace)) for strap in chosen])
    except ConnectionError as problem:
        raise UserError(str(problem)) from None
