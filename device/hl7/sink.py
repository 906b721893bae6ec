"""Heart rate as HL7 `ORU^R01`, for each stream about once a second; and if asked, labels, episodes and summaries."""

import contextlib
import functools
import hashlib
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from beatgraph.device.address import Address
from beatgraph.device.hl7 import mllp
from beatgraph.device.hl7.message import compose, escape, format_time
from beatgraph.device.identity import Identity
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event, Receipt, RefusedError, UnixTimes

_LAST_DATE_S = 2.5e11  # HL7's years have four digits
_STUCK_S, _HOPELESS_S = 30.0, 300.0
_Ask = Callable[[Event], Awaitable[mllp.Answer]]
_PCD_01 = "IHE_PCD_001^IHE PCD^1.3.6.1.4.1.19376.1.6.1.1.1^ISO"
_HEART_RATE = "147842^MDC_ECG_HEART_RATE^MDC|1.7.4.147842"
_BPM, _MS = "264864^MDC_DIM_BEAT_PER_MIN^MDC", "264338^MDC_DIM_MILLI_SEC^MDC"


def _tells_the_rate(event: Event) -> bool:
    """The first beat of each second does, and whatever shows that the last rate no longer holds."""
    rr, at = event.fields.get("rr"), event.fields["time"]
    if event.type == "status":
        return event.fields["state"] in ("absent", "silent")
    return event.type == "beat" and bool(at // 1 != (at - rr) // 1 if rr else event.fields["quality"] != "good")


def _number(code: str, place: int, value: float | None, unit: str = "") -> str:
    return f"NM|{code}^99BG|1.7.4.{place}|" + (f"|{unit}||NAV|||X" if value is None else f"{value:g}|{unit}|||||R")


def _notes(event: Event, to_unix: float) -> list[str]:
    fields = event.fields
    if event.type == "summary":
        return [
            _number("MEAN_RATE^Mean heart rate", 10, fields["heart_rate"], _BPM),
            _number("RMSSD^RMSSD of normal intervals", 11, fields["rmssd"], _MS),
            _number("DFA_A1^DFA alpha 1", 12, fields["dfa_a1"]),
            _number("USABLE^Share of usable signal", 13, fields["usable"]),
            *(_number(f"COUNT_{k}^Beats of kind {k}", i, n) for i, (k, n) in enumerate(fields["counts"].items(), 14)),
        ]
    times = [(name, fields[name] + to_unix) for name in ("start", "stop") if fields[name] is not None]
    return [
        f"ST|EPISODE^Episode, not an alarm^99BG|1.7.4.3|{fields['kind']}||||||R",
        *(
            f"DTM|{name.upper()}^Its {name}^99BG|1.7.4.{i}|{format_time(t)}||||||R"
            for i, (name, t) in enumerate(times, 4)
        ),
        _number("EPISODE_BEATS^Its beats", 6, fields["beats"]),
        _number("EPISODE_RATE^Its heart rate", 7, fields["heart_rate"], _BPM),
    ]


def _observations(event: Event, to_unix: float = 0.0) -> list[str]:
    """OBX-2 to OBX-11. MDC has no code for these kinds, so they are local ones.

    PCD-01 marks a missing value with a null flavour in OBX-8 and the status X, and a doubtful one with QUES.
    """
    fields, rate = event.fields, event.fields.get("heart_rate")
    if abs(fields["time"]) >= _LAST_DATE_S:
        return []
    if event.type in ("episode", "summary"):
        return _notes(event, to_unix)
    if event.type == "label":
        interval = f"NM|NN^Normal-to-normal interval^99BG|1.7.4.2|{1000 * (fields['nn'] or 0):.1f}|{_MS}|||||R"
        return [f"ST|KIND^Kind of beat^99BG|1.7.4.1|{fields['kind']}||||||R", *[interval] * bool(fields["nn"])]
    if not _tells_the_rate(event):
        return []
    if rate is None:
        return [f"NM|{_HEART_RATE}||{_BPM}||NAV|||X"]
    return [f"NM|{_HEART_RATE}|{rate:.0f}|{_BPM}||{'QUES' * (fields['quality'] != 'good')}|||R"]


def message_for(event: Event, unix_s: float, gateway: str) -> bytes:
    """It names the bed, the gateway and no patient. Its control ID comes from the event's, so a repeat shows."""
    fields, when = event.fields, format_time(unix_s)
    name = f"{fields['stream']} {fields['id']}{' ended' * event.ends_an_episode}"
    control_id = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:20]
    session, rows = (
        f"{fields['session']}^beatgraph" if "session" in fields else "",
        _observations(event, unix_s - fields["time"]),
    )
    place = "^".join(map(escape, event.location if any(event.location) else ("", "", fields["stream"])))
    return compose(
        "ORU^R01^ORU_R01",
        control_id,
        unix_s,
        "PID|1||^^^beatgraph^PI||^^^^^^U",
        f"PV1||U|{place}",
        f"OBR|1|{session}|{control_id}^beatgraph|182777000^monitoring of patient^SCT|||{when}",
        *(f"OBX|{i}|{row}|||{when}||||{escape(gateway)}^beatgraph" for i, row in enumerate(rows, 1)),
        profile=_PCD_01,
        sender=gateway,
    )


class Sink:
    remote = True

    def __init__(self, url: str, settings: Settings, head: str | None = None) -> None:
        """A cluster's worker goes by its `head`'s name."""
        self._address, self._times = Address.parse(url, mllp.PORT), UnixTimes()
        self._identity = Identity(head or settings.name, f"hl7 {self._address}")
        self.name, self.gateway = str(self._address), self._identity.name
        self.extras: Sequence[str] = settings.extras
        self._codes: dict[
            tuple[str, str, bool], str
        ] = {}  # of the batch in hand, which goes on after a lost connection
        self._stuck_since = math.inf
        self._hopeless: dict[str, float] = {}  # until when a stream's messages are not tried twice

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        async with mllp.connect(self._address) as send_message:

            async def ask(event: Event) -> mllp.Answer:
                return await send_message(message_for(event, self._times.of(event), self.gateway))

            yield Connection(functools.partial(self._send, ask))

    async def _send(self, ask: _Ask, events: list[Event]) -> Receipt:
        told = list(filter(_observations, events))
        for event in told:
            if event.key not in self._codes:
                answer = await ask(event)
                if answer.may_pass and time.monotonic() > self._hopeless.get(event.fields["stream"], -math.inf):
                    answer = await self._insist(ask, event, answer, told)
                self._codes[event.key], self._stuck_since = answer.code, math.inf
        codes, self._codes = list(self._codes.values()), {}
        refusals = [code for code in codes if code not in mllp.ACCEPTED]
        cause = f"the HL7 receiver refused a heart rate with {', '.join(sorted(set(refusals)))}"
        return Receipt(len(codes) - len(refusals), len(refusals), cause)

    async def _insist(self, ask: _Ask, event: Event, answer: mllp.Answer, batch: list[Event]) -> mllp.Answer:
        """Events are kept, unless it has long been stuck on this one and takes another: then this one is at fault."""
        now, stream = time.monotonic(), event.fields["stream"]
        self._stuck_since = min(self._stuck_since, now)
        later = [each for each in batch if each is not event and each.key not in self._codes]
        if later and now >= self._stuck_since + _STUCK_S:
            other = next((each for each in later if each.fields["stream"] != stream), later[0])
            if (code := (await ask(other)).code) in mllp.ACCEPTED:
                self._codes[other.key], answer = code, await ask(event)
                if answer.may_pass and other.fields["stream"] != stream:
                    self._hopeless = {name: until for name, until in self._hopeless.items() if until > now}
                    self._hopeless[stream] = now + _HOPELESS_S
                return answer
        raise RefusedError(
            f"the HL7 receiver has an error of its own ({answer.code}, {answer.error}), so events are kept"
        )
