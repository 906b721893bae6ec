"""PUBLISH and PUBACK as bytes, in MQTT 3.1.1 and 5. These are nearly all of the traffic, so they are taken in bulk."""

from collections.abc import Callable

from aiomqtt import MqttError

from beatgraph.device import limits

#: A broker is told to send no larger one. It is well above a payload's limit, so that one just over that is named.
LARGEST_PACKET = 4 * limits.PAYLOAD_BYTES
_PUBLISH, _PUBACK, _DISCONNECT = 0x30, 0x40, 0xE0
_QOS_1, _RETAIN = 0x02, 0x01
_READ_BYTES = 2**14  # few enough packets that their beats do not wait long for the next turn of the loop

#: Takes a topic, a payload, whether it was retained, and the number to acknowledge, which is 0 at QoS 0.
Receive = Callable[[str, bytes, bool, int], None]


def publish(topic: str, payload: bytes, retain: bool, number: int, version: int) -> bytes:
    """At QoS 1, or with the number 0 at QoS 0."""
    name, head = topic.encode(), [_PUBLISH | _QOS_1 * bool(number) | retain]
    body = b"".join((len(name).to_bytes(2), name, number.to_bytes(2) * bool(number), b"\0" * (version == 5), payload))
    length = len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


def acknowledgement(number: int) -> bytes:
    return b"\x40\x02" + number.to_bytes(2)


def _counted(data: bytes, at: int) -> tuple[int, int]:
    """Where the bytes start and end whose count is at `at`. IndexError if the count itself is not all there."""
    length = data[at]
    if length < 128:
        return at + 1, at + 1 + length
    length &= 127
    if (second := data[at + 1]) < 128:
        return at + 2, at + 2 + (length | second << 7)
    for k in (1, 2, 3):
        length |= (data[at + k] & 127) << 7 * k
        if data[at + k] < 128:
            return at + k + 1, at + k + 1 + length
    raise MqttError("it does not speak MQTT: a packet's length has no end")


class Reader:
    def __init__(self, version: int, receive: Receive, acknowledged: Callable[[int, int], None]) -> None:
        """`acknowledged` takes a message's number and the broker's reason code."""
        self._version, self._receive, self._acknowledged = version, receive, acknowledged
        self._parts: list[bytes] = []  # of a packet that is not yet whole
        self._missing = self._skipping = 0
        self.farewell = b""  # the body of a DISCONNECT, which starts with its reason

    @property
    def wanted(self) -> int:
        return min(max(self._missing, _READ_BYTES), 2**20)

    def take(self, data: bytes) -> bytes:
        """Returns the whole packets of other kinds."""
        if self._skipping:
            data, self._skipping = data[self._skipping :], max(self._skipping - len(data), 0)
        self._parts.append(data)
        self._missing -= len(data)
        if self._missing > 0:
            return b""
        data, at, others = b"".join(self._parts), 0, b""
        size = len(data)
        while at < size:
            try:
                start, end = _counted(data, at + 1)
            except IndexError:
                break
            if end > size:
                # MQTT 3.1.1 cannot tell a broker our limit. The start of a larger packet is enough to refuse it by.
                if (needed := min(end, start + LARGEST_PACKET)) > size:
                    self._missing = needed - size
                    break
                self._skipping = end - size
            kind = data[at]
            if kind & 0xF4 == _PUBLISH:  # we never subscribe at QoS 2
                self._message(kind, data, start, end)
            elif kind == _PUBACK:
                self._acknowledged(int.from_bytes(data[start : start + 2]), data[start + 2] if end > start + 2 else 0)
            else:
                self.farewell = data[start:end] if kind == _DISCONNECT else self.farewell
                others += data[at:end]
            at = end
        self._parts = [data[at:]] if at < len(data) else []
        return others

    def _message(self, kind: int, data: bytes, start: int, end: int) -> None:
        try:
            at = topic_end = start + 2 + (data[start] << 8 | data[start + 1])
            number = 0
            if kind & _QOS_1:
                number, at = data[at] << 8 | data[at + 1], at + 2
            if self._version == 5:
                at = _counted(data, at)[1] if data[at] else at + 1  # the properties
        except IndexError:
            at = end + 1
        if at > end:
            raise MqttError("the broker sent a message that is shorter than its own header")
        self._receive(data[start + 2 : topic_end].decode("utf-8", "replace"), data[at:end], kind & _RETAIN > 0, number)
