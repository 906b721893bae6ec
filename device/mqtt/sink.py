"""Events to a broker, each in the encoding that its stream arrived in."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator, Sequence

import aiomqtt

from beatgraph.device.identity import Identity
from beatgraph.device.mqtt.broker import Broker
from beatgraph.device.mqtt.client import Client, Message
from beatgraph.device.mqtt.home_assistant import BIRTH_TOPIC, HomeAssistant
from beatgraph.device.mqtt.payloads import encode
from beatgraph.device.mqtt.refusals import Publisher
from beatgraph.device.mqtt.topics import BEATS_TOPIC, EVENT_LEVELS, topic_for
from beatgraph.device.mqtt.wire import Receive
from beatgraph.device.settings import USUAL_SUMMARY_S, Settings
from beatgraph.device.sink import EVENT_VERSION, Connection, Event, Receipt, RefusedError

log = logging.getLogger(__name__)
_ALWAYS_JSON = ("episode", "summary")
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
        self.extras: Sequence[str] = [*settings.extras, *("episode", "summary") * settings.home_assistant]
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
        self._assistant, self._sending, self._is_called = None, asyncio.Lock(), asyncio.Event()
        if settings.home_assistant:
            self._assistant = HomeAssistant(above, self.gateway, self._own_topic, settings.summary or USUAL_SUMMARY_S)

    def _own_state(self, state: str) -> Message:
        fields = {"type": "gateway", "gateway": self.gateway, "state": state, "version": EVENT_VERSION}
        return self._own_topic, encode(fields, "json"), True

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        will = aiomqtt.Will(*self._own_state("dead")[:2], qos=1, retain=True) if not self._is_a_worker else None
        identifier = self._broker.identifier(f"beatgraph{self._mark}", part=self._mark[:6] * self._is_a_worker)
        async with self._broker.connect(identifier=identifier, will=will, receiver=self._receiver) as client:
            lost = asyncio.ensure_future(self._attend(client))  # wakes the delivery even with nothing to send
            lacks = {_NO_RETAIN: not client.retains, _NO_QOS: not client.qos, _NO_WILL: will and not client.will}
            warning = "; ".join(filter(lacks.get, lacks))
            refusal = "not yet known"
            try:
                async with self._sending:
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

    def _receiver(self, client: Client) -> Receive:
        def receive(topic: str, payload: bytes, is_retained: bool, number: int) -> None:
            if number:
                client.acknowledge(number)
            if self._assistant and (is_retained or topic == BIRTH_TOPIC) and self._assistant.hear(topic, payload):
                self._is_called.set()

        return receive

    async def _attend(self, client: Client) -> None:
        """Raises when the connection is lost. Until then it answers Home Assistant."""
        tasks = [asyncio.create_task(client.lost())]
        tasks += [asyncio.create_task(self._answer(client, self._assistant))] if self._assistant else []
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
        raise next(filter(None, [task.exception() for task in done]))

    async def _answer(self, client: Client, assistant: HomeAssistant) -> None:
        """A cluster's head sees to the streams that an earlier run left."""
        topics = [BIRTH_TOPIC, *[assistant.states_topic] * (not self._is_a_worker)]
        if any(getattr(code, "is_failure", False) for code in await client.subscribe([(each, 1) for each in topics])):
            log.warning("%s: let this account read %s, or Home Assistant may be out of date", self.name, topics)
        while True:
            self._is_called.clear()
            async with self._sending:
                await self._publisher.publish(client, assistant.again())
            await self._is_called.wait()

    async def _send(self, client: Client, events: list[Event]) -> Receipt:
        async with self._sending:
            messages = [*map(self._message, events), *(self._assistant.messages(events) if self._assistant else ())]
            outcomes = await self._publisher.publish(client, messages, self._online)
            if self._assistant:
                self._assistant.sent()
        refusals = list(filter(None, outcomes))
        cause = f"the broker refuses events ({''.join(refusals[-1:])})"
        if not client.n_accepted and len(refusals) == len(messages):
            raise RefusedError(f"{cause}, so they are kept; let this account publish")
        unretained = 0 if client.retains else sum(event.type == "status" for event in events)
        return Receipt(len(messages) - len(refusals), len(refusals), f"{cause} on some topics", unretained)

    def _message(self, event: Event) -> Message:
        topic = topic_for(self._patterns[kind := event.type], event.fields["stream"])
        return topic, encode(event.fields, "json" if kind in _ALWAYS_JSON else event.encoding), kind == "status"
