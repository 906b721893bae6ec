"""One connection to a strap: pair if it asks for that, start its ECG, pass on its frames, and stop it again."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from beatgraph.device.ble.heart_rate import Measurement, measurement_in
from beatgraph.device.ble.pairing import how_to_forget, is_paired, pair, ready_to_pair
from beatgraph.device.ble.radio import MAKES, Seen, UnansweredError, UnpairedError, bleak, explained
from beatgraph.device.ble.strap import RUNNING, Frame, Make
from beatgraph.device.ble.wearing import Wearing
from beatgraph.device.errors import BadInputError, printable
from beatgraph.device.system import IS_WINDOWS

log = logging.getLogger(__name__)
_BATTERY, _HEART_RATE, _FIRMWARE = (f"0000{x}-0000-1000-8000-00805f9b34fb" for x in ("2a19", "2a37", "2a26"))
_BATTERY_EVERY_S, _LOOK_S = 300.0, 1.0
_CONNECT_S, _REPLY_S, _STOP_S = 20.0, 5.0, 1.5
_SOON_S = 8.0  # a strap that wants to be paired may hang up without a word, within this time
# Some Polar straps begin half a minute late.
_LATE_S, _NEVER_S, _STOPPED_S = 6.0, 40.0, 10.0
_NO_DATA = "it accepted the start, but sends no ECG; is it worn, with its electrodes wet?"
_NO_SERVICE = "it has neither an ECG service nor the heart rate service"
_NO_INTERVALS = "it gives a heart rate and no intervals, as optical sensors and watches do; a chest strap gives both"
_RATES_WITHOUT_INTERVALS = 10  # a strap's first intervals come with its first few rates
NOT_WORN = "it is not worn, so its ECG is stopped until it is"


@dataclass
class Listeners:
    frame: Callable[[Frame, float], None]
    bad: Callable[[str], None] = lambda _: None
    #: Is told each step of the exchange, and never a sample or a heart rate.
    trace: Callable[[str], None] = lambda _: None
    #: Is given each measurement of a strap that has no ECG.
    heart_rate: Callable[[Measurement], None] = lambda _: None


class Link:
    def __init__(self, seen: Seen, listeners: Listeners, pair_first: bool = False) -> None:
        self._seen, self._tell, self._is_paired = seen, listeners, is_paired(seen.device)
        #: Whether the next link should pair before it asks for anything.
        self.pair_first = pair_first
        self._lost, self._wearing = asyncio.Event(), Wearing()
        self._replies: asyncio.Queue[str] = asyncio.Queue()
        self._heard_at: float | None = None
        self._has_just_paired = self.resting = False
        self.battery: int | None = None
        self._has_ecg = True
        self._n_bare_rates: int | None = 0  # that came with no intervals; None once some have come

    @property
    def flowing(self) -> bool:
        return self._heard_at is not None and not self._lost.is_set() and not self.problem

    @property
    def problem(self) -> str:
        """Why it gives nothing, although it is connected."""
        if self.resting:
            return NOT_WORN
        return _NO_INTERVALS if (self._n_bare_rates or 0) >= _RATES_WITHOUT_INTERVALS else ""

    async def run(self, radio: asyncio.Lock) -> None:
        """Until it fails, with a ConnectionError. BlueZ connects to one device at a time, and not while it scans."""
        pairs = {"pair": True} if IS_WINDOWS and self.pair_first else {}  # there only a connection can
        client = bleak().BleakClient(self._seen.device, lambda _: self._lost.set(), timeout=_CONNECT_S, **pairs)
        make, connected_at = None, None
        try:
            with explained():
                async with ready_to_pair(self._seen.device):
                    async with radio:
                        failure = await self._connect(client)
                    connected_at, services = time.monotonic(), client.services
                    self._tell.trace(f"connected, with the services {', '.join(each.uuid for each in services)}")
                    make = next((each for each in MAKES if services.get_characteristic(each.data)), None)
                    if make and make.without_ecg.match(self._seen.name):
                        make = None
                    if not (make or services.get_characteristic(_HEART_RATE)):
                        raise ConnectionError(_NO_SERVICE)
                    self._has_ecg = make is not None
                    await self._begin(client, make, failure)
                await (self._watch(client, make) if make else self._watch_intervals(client))
        except ConnectionError as problem:
            self._tell.trace(f"failed: {problem}")
            hung_up = self._lost.is_set() and (connected_at is None or time.monotonic() < connected_at + _SOON_S)
            raise self._with_advice(problem, hung_up, connected_at is not None) from None
        finally:
            self._lost.set()
            with contextlib.suppress(ConnectionError), explained():
                async with asyncio.timeout(_STOP_S):
                    with contextlib.suppress(ConnectionError), explained():
                        if make and client.is_connected:  # or it would go on measuring, and drain its battery
                            await self._write(client, make, make.stop)
                    await client.disconnect()

    def _with_advice(self, problem: ConnectionError, hung_up: bool, connected: bool) -> ConnectionError:
        wants_a_bond = isinstance(problem, UnpairedError) or hung_up
        is_left_hanging = connected and isinstance(problem, UnansweredError)  # by a pairing of BlueZ's own that failed
        self.pair_first |= (wants_a_bond or is_left_hanging) and not self._is_paired
        aborted = not connected and "abort" in str(problem)
        if self._is_paired and not self._has_just_paired and (wants_a_bond or aborted or is_left_hanging):
            stale = "if that goes on, this machine's bond with it is stale, as after a reset of the strap"
            return ConnectionError(f"{problem}; {stale}: {how_to_forget(self._seen.address)}")
        return problem

    async def _connect(self, client: Any) -> ConnectionError | None:
        """Gives the failure of a pairing that came first. Some straps hang up before their services are known."""
        failure = None
        if self.pair_first and not (self._is_paired or IS_WINDOWS):
            try:
                await self._pair(client)
            except ConnectionError as problem:  # perhaps it only went out of reach last time, and needs no bond
                failure, self.pair_first = problem, False
        self._tell.trace(f"connecting, {'paired' if self._is_paired else 'not paired'}")
        await client.connect()
        if client.is_connected:  # bleak may have lost a first try, and made a second
            self._lost.clear()
        return failure

    async def _begin(self, client: Any, make: Make | None, failure: ConnectionError | None) -> None:
        try:
            await self._subscribe_and_start(client, make)
        except UnpairedError:
            if self._is_paired or failure:
                if failure:
                    raise failure from None
                raise
            await self._pair(client)
            await self._subscribe_and_start(client, make)

    async def _pair(self, client: Any) -> None:
        self._tell.trace("pairing")
        try:
            with explained():
                await pair(client, self._seen.device)
        except ConnectionError as problem:
            advice = f"close any app that uses it, and {how_to_forget(self._seen.address)}"
            raise ConnectionError(f"it must be paired, and that failed ({problem}); {advice}") from None
        self._is_paired = self._has_just_paired = True
        log.info("ble://%s: paired", self._seen.address)

    async def _subscribe_and_start(self, client: Any, make: Make | None) -> None:
        with explained():
            async with asyncio.timeout(_CONNECT_S):
                self._tell.trace(
                    f"firmware {printable((await self._read(client, _FIRMWARE)).decode(errors='replace'), 40)}"
                )
                self._set_battery(await self._read(client, _BATTERY))
                for uuid, take in ((_BATTERY, self._set_battery), (_HEART_RATE, self._hear_heart_rate)):
                    is_needed = uuid == _HEART_RATE and not make
                    with contextlib.suppress(*() if is_needed else (ConnectionError,)), explained():
                        await client.start_notify(uuid, lambda _, value, take=take: take(bytes(value)))
                if not make:
                    return
                for uuid in dict.fromkeys([make.replies, make.data]):
                    self._tell.trace(f"subscribing to {uuid}")
                    await client.start_notify(uuid, lambda source, value: self._hear(make, source.uuid, bytes(value)))
                await self._start(client, make)

    async def _start(self, client: Any, make: Make) -> None:
        if (refusal := await self._ask(client, make)) == RUNNING:
            await self._write(client, make, make.stop)
            await asyncio.sleep(0.5)
            refusal = await self._ask(client, make)
        if refusal not in ("", RUNNING):
            raise ConnectionError(f"it refused to start its ECG: {refusal}")

    async def _write(self, client: Any, make: Make, command: bytes) -> None:
        self._tell.trace(f"writing {command.hex(' ')}")
        await client.write_gatt_char(make.control, command, response=True)

    async def _read(self, client: Any, uuid: str) -> bytes:
        with contextlib.suppress(ConnectionError), explained():
            return bytes(await asyncio.wait_for(client.read_gatt_char(uuid), _REPLY_S))
        return b""

    async def _ask(self, client: Any, make: Make) -> str:
        """Some firmware does not answer, and just begins."""
        self._replies = asyncio.Queue()
        await self._write(client, make, make.start)
        try:
            return await asyncio.wait_for(self._replies.get(), _REPLY_S)
        except TimeoutError:
            return ""

    def _hear(self, make: Make, uuid: str, message: bytes) -> None:
        if uuid == make.replies and (refusal := make.refusal(message)) is not None:
            self._tell.trace(f"reply {message[:8].hex(' ')}")
            self._replies.put_nowait(refusal)
        elif uuid == make.data and not (self._lost.is_set() or self.resting):
            try:
                if frame := make.frame(message):
                    self._tell.trace(f"a frame of {len(frame.samples)} samples from {frame.start_s:.4f} s")
                    self._heard_at = time.monotonic()
                    self._tell.frame(frame, make.fs)
            except BadInputError as problem:
                self._tell.trace(str(problem))
                self._tell.bad(str(problem))

    def _hear_heart_rate(self, message: bytes) -> None:
        self._tell.trace(f"a heart rate with the flags {message[:1].hex()}")
        try:
            measurement = measurement_in(message)
        except BadInputError as problem:
            if not self._has_ecg:
                self._tell.bad(str(problem))
            return
        if self._has_ecg:
            self._wearing.hear(measurement, time.monotonic())
            return
        self._heard_at = time.monotonic()
        if len(measurement.intervals):
            self._n_bare_rates = None
        elif self._n_bare_rates is not None and measurement.rate and measurement.has_contact is not False:
            self._n_bare_rates += 1
            if self._n_bare_rates == _RATES_WITHOUT_INTERVALS:
                log.warning("ble://%s: %s", self._seen.address, _NO_INTERVALS)
        self._tell.heart_rate(measurement)

    async def _watch_intervals(self, client: Any) -> None:
        """Such a strap needs no stopping. It hangs up by itself once it is taken off."""
        began = battery_at = time.monotonic()
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), _LOOK_S)
                raise ConnectionError("the connection was lost")
            if time.monotonic() > (self._heard_at or began) + _NEVER_S:
                raise ConnectionError("it sends no heart rate; is it worn, with its electrodes wet?")
            if time.monotonic() > battery_at + _BATTERY_EVERY_S:
                battery_at = time.monotonic()
                self._set_battery(await self._read(client, _BATTERY))

    def _set_battery(self, level: bytes) -> None:
        self.battery = level[0] if level and level[0] <= 100 else self.battery

    async def _watch(self, client: Any, make: Make) -> None:
        started = battery_at = time.monotonic()
        warned = False
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), _LOOK_S)
                raise ConnectionError(
                    "it is not worn, and has gone to sleep" if self.resting else "the connection was lost"
                )
            now = time.monotonic()
            if self.resting == self._wearing.should_measure(now):
                self.resting, self._heard_at, started = not self.resting, None, now
                log.info("ble://%s: %s", self._seen.address, NOT_WORN if self.resting else "starting its ECG again")
                await (self._write(client, make, make.stop) if self.resting else self._start(client, make))
            if self.resting:
                continue
            if now > (started + _NEVER_S if self._heard_at is None else self._heard_at + _STOPPED_S):
                raise ConnectionError(_NO_DATA if self._heard_at is None else "it has stopped sending")
            if self._heard_at is None and now > started + _LATE_S and not warned:
                warned = True
                log.warning("ble://%s: %s Some take 30 s to begin", self._seen.address, _NO_DATA)
            if now > battery_at + _BATTERY_EVERY_S:
                battery_at = now
                self._set_battery(await self._read(client, _BATTERY))
