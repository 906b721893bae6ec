"""Each stream as a device of Home Assistant, through its MQTT discovery.

Its sensors read one retained message, which is always JSON and always whole. So a withheld number is unknown there.
"""

import hashlib
import json
import re
from dataclasses import dataclass, field
from typing import Any

from beatgraph.device.errors import printable
from beatgraph.device.mqtt.client import Message
from beatgraph.device.sink import EVENT_VERSION, Event, present_figures
from beatgraph.stream.episodes import KINDS

BIRTH_TOPIC = "homeassistant/status"
_MEASURED = {"state_class": "measurement"}
_SENSORS: dict[str, dict[str, Any]] = {
    "heart_rate": {"name": "Heart rate", "unit_of_measurement": "bpm", "icon": "mdi:heart-pulse", **_MEASURED},
    "rmssd": {"name": "HRV (RMSSD)", "unit_of_measurement": "ms", "icon": "mdi:sine-wave", **_MEASURED},
    "dfa_a1": {"name": "DFA alpha 1", "icon": "mdi:chart-bell-curve", **_MEASURED},
    "signal": {"name": "Signal", "icon": "mdi:signal"},
    "rhythm": {"name": "Rhythm", "icon": "mdi:metronome"},
    "battery": {"name": "Battery", "unit_of_measurement": "%", "device_class": "battery", **_MEASURED},
}
_EVENT_TYPES = [*KINDS, *(f"{kind}-ended" for kind in KINDS if kind != "pause")]
_LATEST_S, _MOST_STREAMS = 60, 10_000  # after a summary was due, in case the gateway's death goes untold


@dataclass
class _Device:
    name: str  # in topics and IDs
    has_ecg: bool = True
    summary: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)


def _json(topic: str, fields: dict[str, Any], retain: bool = True) -> Message:
    return topic, json.dumps(fields).encode(), retain


class HomeAssistant:
    def __init__(self, root: str, gateway: str, gateway_topic: str, period_s: float) -> None:
        self._root, self._gateway, self._gateway_topic = f"{root}/home-assistant".lstrip("/"), gateway, gateway_topic
        self._period_s, self._devices = period_s, dict[str, _Device]()
        self._announced: set[str] = set()  # on this connection
        self._abandoned: set[str] = set()  # the topics of streams that an earlier run left available
        #: Under which the states of all devices are retained.
        self.states_topic = f"{self._root}/+/summary"

    def messages(self, events: list[Event]) -> list[Message]:
        """Call `sent` once the broker has them."""
        messages, announced = list[Message](), set[str]()
        for event in (each for each in events if each.type in ("status", "summary", "episode")):
            fields, stream = event.fields, event.fields["stream"]
            device = self._devices.get(stream) or self._add(stream)
            device.has_ecg = fields.get("ecg", True)
            if stream not in self._announced and stream not in announced:
                messages += self._discovery(stream, device)
                announced.add(stream)
            if event.type == "episode":
                told = {"event_type": fields["kind"] + "-ended" * event.ends_an_episode, **fields}
                messages.append(_json(self._topic(device, "episodes"), told, retain=False))
            else:
                self._update(device, event)
                messages.append(_json(self._topic(device, "summary"), device.state))
        return messages

    def sent(self) -> None:
        self._announced = set(self._devices)

    def again(self) -> list[Message]:
        """For a Home Assistant or a broker that has started anew; and for the streams that have not come back."""
        messages, abandoned, self._abandoned = list[Message](), self._abandoned, set()
        for stream, device in self._devices.items():
            messages += self._discovery(stream, device)
            messages += [_json(self._topic(device, "summary"), device.state)] * bool(device.state)
            abandoned.discard(self._topic(device, "summary"))
        gone = {**dict.fromkeys(_SENSORS), "available": False, "gateway": self._gateway, "version": EVENT_VERSION}
        return messages + [_json(topic, gone) for topic in sorted(abandoned)]

    def hear(self, topic: str, payload: bytes) -> bool:
        """True if it calls for `again`."""
        if topic == BIRTH_TOPIC:
            return payload == b"online"
        try:
            state = json.loads(payload)
            is_left = state["available"] is True and state["gateway"] == self._gateway
        except (ValueError, TypeError, KeyError, RecursionError):
            return False
        self._abandoned.update([topic] * is_left)
        return is_left

    def _add(self, stream: str) -> _Device:
        if len(self._devices) >= _MOST_STREAMS:
            self._announced.discard(oldest := next(iter(self._devices)))
            del self._devices[oldest]
        mark = hashlib.sha256(f"{self._root} {stream}".encode(errors="replace")).hexdigest()[:8]
        return self._devices.setdefault(stream, _Device(f"{re.sub('[^a-z0-9]+', '_', stream.lower())[:40]}_{mark}"))

    def _topic(self, device: _Device, level: str) -> str:
        """It ends as our other events' do, so that a source with a wide filter passes over it."""
        return f"{self._root}/{device.name}/{level}"

    def _update(self, device: _Device, event: Event) -> None:
        """A summary looks back a little, so the state is the last status event's."""
        fields, last = event.fields, device.state
        goes_on = last.get("available") and last["session"] == fields.get("session")
        signal = last["signal"] if event.type == "summary" and last else fields["state"]
        device.summary = fields if event.type == "summary" else device.summary if goes_on else {}
        rhythm = fields.get("rhythm") if signal == "good" else None
        device.state = present_figures(device.summary, signal, rhythm) | {
            "signal": signal,
            "rhythm": rhythm,
            "battery": fields.get("battery"),
            "ecg": device.has_ecg,
            "available": signal != "silent",
            **{name: fields.get(name) for name in ("stream", "session", "time", "id")},
            "gateway": self._gateway,
            "version": EVENT_VERSION,
        }

    def _discovery(self, stream: str, device: _Device) -> list[Message]:
        node, state_topic, either = (
            f"beatgraph_{device.name}",
            self._topic(device, "summary"),
            "'online' if {} else 'offline'",
        )
        conditions = {self._gateway_topic: "value_json.state == 'online'", state_topic: "value_json.available"}
        model = "ECG" if device.has_ecg else "Intervals, no ECG"
        shared = {
            "device": {"identifiers": [node], "name": printable(stream), "manufacturer": "beatgraph", "model": model},
            "origin": {"name": "beatgraph"},
            "availability": [
                {"topic": topic, "value_template": f"{{{{ {either.format(condition)} }}}}"}
                for topic, condition in conditions.items()
            ],
            "availability_mode": "all",
        }
        sensor = {"state_topic": state_topic, "expire_after": round(2 * self._period_s) + _LATEST_S}
        entities = {
            ("sensor", key): own | sensor | {"value_template": f"{{{{ value_json.{key} }}}}"}
            for key, own in _SENSORS.items()
        }
        episodes = {"state_topic": self._topic(device, "episodes"), "event_types": _EVENT_TYPES, "qos": 1}
        entities["event", "episode"] = {"name": "Episode", "icon": "mdi:note-text-outline", **episodes}
        return [
            _json(f"homeassistant/{component}/{node}/{key}/config", {"unique_id": f"{node}_{key}", **own, **shared})
            for (component, key), own in entities.items()
        ]
