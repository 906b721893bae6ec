"""Publishing to a broker that refuses some of it, so that no refusal holds up the rest.

A broker may answer a topic with a reason code, hang up on it, or have us slow down. When it hangs up, each topic
that was unanswered is a suspect, and its next message goes alone. One that is hung up on alone, repeatedly, is left
out for a while, and its messages count as refused.
"""

import asyncio
import logging
import time

from beatgraph.device.errors import printable
from beatgraph.device.mqtt.client import FIRST_FAILURE, QUOTA_EXCEEDED, Client, HungUpError, Message, name_of
from beatgraph.device.sink import NarrowedDownError

log = logging.getLogger(__name__)
_STRIKES = 3  # a network that fails can look like one or two
_LEFT_OUT_S, _AT_ONCE_S = 60.0, 1.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _STUCK_S = 0.05, 2.0, 30.0
_PACED_MESSAGES = 100  # go one by one after a rate limit, so that none overtakes another
_HANGS_UP = "it hangs up on them, as a broker may where an account is not authorized"


class Publisher:
    """It outlives connections."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._strikes: dict[str, int] = {}  # of the suspects
        self._left_out: dict[str, tuple[float, str]] = {}  # until when, and why
        self._outcomes: dict[Message, str] = {}  # of the batch in hand: empty if accepted, else why not
        self._n_paced, self._said_at = 0, -float("inf")
        self._last_refusal = ("", "", -float("inf"))  # its topic, reason and time

    async def publish(self, client: Client, messages: list[Message], probe: Message | None = None) -> list[str]:
        """Why each was refused; empty if it was not. After an error, the same batch goes on where it stopped.

        Whether the `probe` is taken tells a limit on one topic from a limit on all.
        """
        outcomes = {message: self._outcomes[message] for message in messages if message in self._outcomes}
        self._outcomes = outcomes if probe else self._outcomes
        pause_s, stuck_since = _FIRST_PAUSE_S, time.monotonic()
        while run := self._next_run(messages, outcomes):
            n_settled = len(outcomes)
            await self._send(client, run, outcomes)
            if len(outcomes) == n_settled + len(run):
                pause_s, stuck_since, self._n_paced = _FIRST_PAUSE_S, time.monotonic(), max(self._n_paced - 1, 0)
                continue
            self._slow_down()
            if probe and time.monotonic() > stuck_since + _STUCK_S and await client.send([probe]) == [0]:
                self._leave_out(run[0][0], name_of(QUOTA_EXCEEDED))
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        refusals = [outcomes[message] for message in messages]
        outcomes.clear()
        return refusals

    def note_hang_up(self) -> None:
        """Some brokers give their reason, and then hang up as well."""
        topic, why, when = self._last_refusal
        if time.monotonic() < when + _AT_ONCE_S:
            self._leave_out(topic, why)

    def _next_run(self, messages: list[Message], outcomes: dict[Message, str]) -> list[Message]:
        run, now = dict[Message, None](), time.monotonic()
        for message in messages:
            if message in outcomes:
                continue
            if (left_out := self._left_out.get(message[0])) and now < left_out[0]:
                outcomes[message] = left_out[1]
            elif self._n_paced or message[0] in self._strikes:
                return list(run) or [message]
            else:
                run[message] = None
        return list(run)

    async def _send(self, client: Client, run: list[Message], outcomes: dict[Message, str]) -> None:
        try:
            await client.send(run)
        except HungUpError as problem:
            if self._suspect(
                [topic for (topic, _, _), reason in zip(run, client.reasons, strict=True) if reason is None], len(run)
            ):
                raise NarrowedDownError(str(problem)) from None
            raise
        finally:
            for message, reason in zip(run, client.reasons, strict=False):
                if reason is not None and reason != QUOTA_EXCEEDED:
                    outcomes[message] = name_of(reason) if reason >= FIRST_FAILURE else ""
                    if outcomes[message]:
                        self._last_refusal = message[0], outcomes[message], time.monotonic()
                    self._strikes.pop(message[0], None)
                    self._left_out.pop(message[0], None)

    def _suspect(self, topics: list[str], n_sent: int) -> bool:
        """True if the next try will tell more."""
        self._strikes |= {topic: self._strikes.get(topic, 0) + (n_sent == 1) for topic in topics}
        is_known_to = any(why == _HANGS_UP for _, why in self._left_out.values())
        if n_sent == 1 and topics and self._strikes[topics[0]] >= (1 if is_known_to else _STRIKES):
            self._leave_out(topics[0], _HANGS_UP)
        return n_sent == 1

    def _leave_out(self, topic: str, why: str) -> None:
        if topic not in self._left_out:
            log.warning("%s: leaving out events for %s: %s", self._name, printable(topic), why)
        self._left_out[topic] = time.monotonic() + _LEFT_OUT_S, why

    def _slow_down(self) -> None:
        self._n_paced = _PACED_MESSAGES
        if time.monotonic() > self._said_at + _LEFT_OUT_S:
            self._said_at = time.monotonic()
            log.warning("%s: the broker limits our rate (%s), so events wait", self._name, name_of(QUOTA_EXCEEDED))
