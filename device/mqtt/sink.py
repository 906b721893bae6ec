"""Events to a broker, each in the encoding that its stream arrived in."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence

import aiomqtt

from beatgraph.device.identity import Identity
from beatgraph.device.mqtt.broker import Broker
from beatgraph.device.mqtt.client import Client, Message
from beatgraph.device.mqtt.payloads import encode
from beatgraph.device.mqtt.refusals import Publisher
from beatgraph.device.mqtt.topics import BEATS_TOPIC, EVENT_LEVELS, topic_for
from beatgraph.device.settings import Settings
from beatgraph.device.sink import EVENT_VERSION, Connection, Event, Receipt, RefusedError

_NO_WILL = "the broker allows this account no will, so it cannot say that the gateway has died"
_NO_RETAIN = "the broker keeps no retained messages of ours, so a new subscriber gets no status until it changes"
_NO_QOS = "the broker allows only QoS 0, so events that are on their way when a connection drops are lost"


class Sink:
    remote = True

    def __init__(self, url: str, settings: Settings, head: str | None = None) -> None:
        """A cluster's worker goes by its `head`'s name, and leaves it to that one to say that the gateway has ended."""
        self._is_a_worker = head is not None
        self._broker = Broker(url, settings, BEATS_TOPIC).for_publishing()
        self.name = str(self._broker.address)
        self.extras: Sequence[str] = ["label"] * settings.labels
        root = self._broker.topic.removesuffix("/beats")
        self._patterns = {kind: f"{root}/{level}" for kind, level in EVENT_LEVELS.items()} | {
            "beat": self._broker.topic
        }
        above = root.partition("+")[0].rstrip("/")
        self._identity = Identity(head or settings.name, f"mqtt {self._broker.address.port} {above}")
        self.gateway = self._identity.name
        self._own_topic = topic_for(f"{above}/gateway/+".lstrip("/"), self.gateway)
        # The same across reconnections, so that the will of a dead connection cannot come after our next "online".
        self._mark = secrets.token_hex(7)
        self._publisher = Publisher(self.name)
        self._online = self._own_state("online")

    def _own_state(self, state: str) -> Message:
        fields = {"type": "gateway", "gateway": self.gateway, "state": state, "version": EVENT_VERSION}
        return self._own_topic, encode(fields, "json"), True

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        will = aiomqtt.Will(*self._own_state("dead")[:2], qos=1, retain=True) if not self._is_a_worker else None
        identifier = self._broker.identifier(f"beatgraph{self._mark}", part=self._mark[:6] * self._is_a_worker)
        async with self._broker.connect(identifier=identifier, will=will) as client:
            lost = asyncio.ensure_future(client.lost())  # wakes the delivery even with nothing to send
            lacks = {_NO_RETAIN: not client.retains, _NO_QOS: not client.qos, _NO_WILL: will and not client.will}
            warning = "; ".join(filter(lacks.get, lacks))
            refusal = "not yet known"
            try:
                [refusal] = await self._publisher.publish(client, [self._online])
                yield Connection(lambda events: self._send(client, events), lost, warning)
            except (asyncio.CancelledError, RefusedError):
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.send([self._own_state("stopped")] * (not self._is_a_worker and not refusal), timeout=1)
                raise
            finally:
                if not client.is_open:
                    self._publisher.note_hang_up()
                _ = lost.exception() if lost.done() else lost.cancel()

    async def _send(self, client: Client, events: list[Event]) -> Receipt:
        outcomes = await self._publisher.publish(client, list(map(self._message, events)), self._online)
        refusals = list(filter(None, outcomes))
        cause = f"the broker refuses events ({''.join(refusals[-1:])})"
        if not client.n_accepted and len(refusals) == len(events):
            raise RefusedError(f"{cause}, so they are kept; let this account publish")
        unretained = 0 if client.retains else sum(event.type == "status" for event in events)
        return Receipt(len(events) - len(refusals), len(refusals), f"{cause} on some topics", unretained)

    def _message(self, event: Event) -> Message:
        topic = topic_for(self._patterns[kind := event.type], event.fields["stream"])
        return topic, encode(event.fields, event.encoding), kind == "status"
