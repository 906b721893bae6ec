"""aiomqtt's client for the session: connecting, TLS, subscribing and keeping alive. Messages go by `wire`.

paho makes three system calls and several objects for each message, which costs more than all of our own work on it. So
we read its socket, and pass on to it only the other kinds of packet. That takes its `_sock_recv` and `_packet_queue`.
"""

import asyncio
import math
import re
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Self

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from beatgraph.device.mqtt import wire

_SENT_AHEAD = 32  # messages that a broker may send before one is acknowledged
_MOST_IN_FLIGHT, _LAST_NUMBER, FIRST_FAILURE = 100, 2**16 - 1, 0x80
_PING, _PING_ANSWER = b"\xc0\x00", b"\xd0\x00"
#: The reason code of a rate limit. A message that a living broker leaves unanswered gets it too.
QUOTA_EXCEEDED = 0x97
_FIRST_PATIENCE_S = 0.4
LOST = "the connection was lost"
#: A topic, a payload and whether to retain it.
Message = tuple[str, bytes, bool]


class HungUpError(aiomqtt.MqttError):
    """As against an answer that does not come."""


class UnansweredError(aiomqtt.MqttError):
    """The broker hung up without a word or never answered, as some do that do not know MQTT 5."""


class Client(aiomqtt.Client):
    def __init__(
        self,
        host: str,
        port: int,
        version: int,
        keep_session_s: int,
        receiver: Callable[["Client"], wire.Receive] = lambda _: lambda *_: None,
        **options: Any,
    ) -> None:
        """What `receiver` gives is handed each message as it is read, and must see to `acknowledge`."""
        if version == 5:
            wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            wishes.SessionExpiryInterval, wishes.ReceiveMaximum = keep_session_s, _SENT_AHEAD
            wishes.MaximumPacketSize = wire.LARGEST_PACKET
            options |= {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not keep_session_s, "properties": wishes}
        else:
            options |= {"clean_session": not keep_session_s}
        super().__init__(host, port, **options)
        self.retains, self.qos, self.n_accepted = True, 1, 0
        #: The broker's answer to each message of the last `send`; None until it comes.
        self.reasons: list[int | None] = []
        self._broken_by = ""
        self._version, self._reader = version, wire.Reader(version, receiver(self), self._acknowledged)
        self._unsent: deque[tuple[int, Message]] = deque()
        self._in_flight: dict[int, int] = {}  # each one's place in `reasons`, by its number
        self._window, self._number = _MOST_IN_FLIGHT, 0
        self._all_answered: asyncio.Future[None] | None = None
        self._outgoing: list[bytes] = []
        self._for_paho, self._ended, self._shown_alive_at = b"", False, time.monotonic()
        self._heard_at = self._answered_at = 0.0
        #: The will that the broker took.
        self.will: aiomqtt.Will | None = None
        self._patience_s, self._owed_since = _FIRST_PATIENCE_S, math.inf  # since when nothing at all has been answered
        self._given_up: dict[int, float] = {}  # when, by the message's number
        self._timer: asyncio.TimerHandle
        self._thread = threading.get_ident()
        paho: Any = self._client
        self._from_socket, self._let_paho_read = paho._sock_recv, paho.loop_read
        paho._sock_recv, paho.loop_read = self._give_paho, self._read

    @property
    def cause(self) -> str:
        """Of a lost connection."""
        if farewell := self._reader.farewell:
            return f"the broker ended the connection: {name_of(farewell[0], PacketTypes.DISCONNECT)}"
        return f"{LOST}: {self._broken_by}" if self._broken_by else LOST

    @property
    def was_told_why(self) -> bool:
        return bool(self._reader.farewell or self._broken_by)

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as problem:
            if self.is_open and "timed out" in str(problem):
                self._client._sock_close()
                raise UnansweredError("the broker's answer timed out") from None
            raise

    async def lost(self) -> None:
        """Raises when the connection is."""
        try:
            await anext(self.messages)
        except aiomqtt.MqttError:
            raise HungUpError(self.cause) from None

    async def listen_on(self, topic: str) -> None:
        """A resumed session's packets come before the answer, so it waits for as long as the broker is alive."""
        tasks = asyncio.create_task(self.subscribe(topic, 1, timeout=math.inf)), asyncio.create_task(self.lost())
        try:
            began = time.monotonic()
            while not (done := (await asyncio.wait(tasks, timeout=1, return_when=asyncio.FIRST_COMPLETED))[0]):
                if time.monotonic() > max(began, self._heard_at) + self.timeout:
                    raise aiomqtt.MqttError("the broker does not answer our subscription")
            answers, *_ = [task.result() for task in done]
        finally:
            for task in tasks:
                task.cancel()
        if any(getattr(code, "is_failure", False) for code in answers or ()):
            raise aiomqtt.MqttError(f"not allowed to subscribe to {topic}")

    def acknowledge(self, number: int) -> None:
        if not self._outgoing:
            self._loop.call_soon(self._write)
        self._outgoing.append(wire.acknowledgement(number))

    async def send(self, messages: Sequence[Message], timeout: float | None = None) -> list[int | None]:
        """Returns the `reasons` when the broker has answered them all, or holds back its answers as a rate limit."""
        self.reasons = [None] * len(messages)
        if not self.is_open:
            raise aiomqtt.MqttError(self.cause)
        self._unsent.extend(enumerate(messages))
        self._all_answered = answered = self._loop.create_future()
        self._timer = self._loop.call_later(
            self._patience_s, self._look, time.monotonic(), None, timeout or self.timeout
        )
        try:
            self._write()
            await answered
        finally:
            self._timer.cancel()
            self._unsent.clear()
            self._in_flight.clear()
        return self.reasons

    def _look(self, began: float, asked_at: float | None, timeout: float) -> None:
        """When the answers stop, a ping tells a broker that drops what is over its limit from a line that is slow."""
        now = time.monotonic()
        if now > max(min(self._owed_since, began), self._answered_at) + timeout:
            self._fail(aiomqtt.MqttError("the broker's answer timed out"))
        elif now < max(began, self._answered_at) + self._patience_s or not self.qos:
            asked_at = None
        elif asked_at is None or self._answered_at > asked_at:
            self._outgoing, asked_at = [*self._outgoing, _PING], now
            self._write()
        elif asked_at < self._heard_at < now - self._patience_s / 2:
            self._given_up |= dict.fromkeys(self._in_flight, max(began, self._answered_at))
            self._owed_since = min(self._owed_since, began)
            self.reasons = [QUOTA_EXCEEDED if reason is None else reason for reason in self.reasons]
            self._unsent.clear()
            self._in_flight.clear()
            self._write()
        self._timer = self._loop.call_later(self._patience_s / 4, self._look, began, asked_at, timeout)

    def _fail(self, problem: aiomqtt.MqttError) -> None:
        if self._all_answered and not self._all_answered.done():
            self._all_answered.set_exception(problem)

    def _write(self) -> None:
        while self._unsent and len(self._in_flight) < self._window:
            (place, (topic, payload, retain)), self._number = self._unsent.popleft(), self._number % _LAST_NUMBER + 1
            self._in_flight[self._number] = place
            self._given_up.pop(self._number, None)
            number = self._number * self.qos
            self._outgoing.append(wire.publish(topic, payload, retain and self.retains, number, self._version))
        data, self._outgoing = b"".join(self._outgoing), []
        if data and self.is_open:
            self._client._packet_queue(0, data, 0, 0)
            self._client.loop_write()
        if not self.qos and self._in_flight and self.is_open:  # written is all there is to know
            for number in () if self._client.want_write() else list(self._in_flight):
                self._acknowledged(number, 0)
            self._loop.call_later(0.01 * bool(self._in_flight), self._write)
        if not (self._in_flight or self._unsent) and self._all_answered and not self._all_answered.done():
            self._all_answered.set_result(None)

    def _acknowledged(self, number: int, reason: int) -> None:
        self._answered_at = time.monotonic()
        self._owed_since = math.inf
        if (sent_at := self._given_up.pop(number, None)) is not None:  # it was only slow
            self._patience_s = min(max(self._patience_s, 1.5 * (self._answered_at - sent_at)), self.timeout)
        if number in self._in_flight:
            self.reasons[self._in_flight.pop(number)] = reason * (reason >= FIRST_FAILURE)
            self.n_accepted += reason < FIRST_FAILURE

    def _read(self) -> None:
        try:
            data = self._from_socket(self._reader.wanted)
        except BlockingIOError:
            return
        except OSError as problem:
            data, self._broken_by = (
                b"",
                re.sub(r" \(_ssl.*", "", problem.strerror or "") * isinstance(problem, ssl.SSLError),
            )
        self._ended, self._heard_at = not data, time.monotonic()
        try:
            self._for_paho += self._reader.take(data)
        except aiomqtt.MqttError as problem:
            self._ended, self._broken_by = True, str(problem)
        # paho sees few of the bytes, and the true answer to its ping may be far back in a backlog.
        if data and self._connected.done() and time.monotonic() > self._shown_alive_at + 1:
            self._for_paho, self._shown_alive_at = self._for_paho + _PING_ANSWER, time.monotonic()
        while (self._for_paho or self._ended) and self.is_open:
            self._let_paho_read()
        self._write()

    def _give_paho(self, n: int) -> bytes:
        if not (self._for_paho or self._ended):
            raise BlockingIOError
        data, self._for_paho = self._for_paho[:n], self._for_paho[n:]
        return data

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        self.retains = bool(getattr(properties, "RetainAvailable", True))
        self.qos = min(getattr(properties, "MaximumQoS", 1), 1)
        self._window = min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """By the next turn the bytes have nearly always been written, and the socket need not be watched."""

        def watch_if_need_be() -> None:
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), client.loop_write)

        in_loop = threading.get_ident() == self._thread  # aiomqtt connects on another
        (self._loop.call_soon if in_loop else self._loop.call_soon_threadsafe)(watch_if_need_be)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._hung_up, self._connected)

    def _hung_up(self, connected: Any) -> None:
        self._fail(HungUpError(self.cause))
        if not connected.done() and connected is self._connected and self._lock.locked():
            because = f": {self._broken_by}" * bool(self._broken_by)
            connected.set_exception(UnansweredError(f"the broker closed the connection without an answer{because}"))


def name_of(reason: int, packet: int = PacketTypes.PUBACK) -> str:
    try:
        return str(ReasonCode(packet, identifier=reason))
    except (KeyError, ValueError, AssertionError):
        return f"reason code {reason}"
