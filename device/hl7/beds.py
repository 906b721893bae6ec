"""Which stream a monitor's message belongs to. A stream is one person at one monitor; in doubt they are kept apart."""

import itertools
import logging
import time
from dataclasses import dataclass

from beatgraph.device.errors import BadInputError, printable
from beatgraph.device.hl7.leads import leads_for
from beatgraph.device.hl7.waveforms import Report
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given

log = logging.getLogger(__name__)
_GONE_S = 5.0  # a connection that is silent for this long may be dead
_RETURN_S = 10.0  # a patient who is back this soon never left
_ADJOINING_S = 0.05


@dataclass(eq=False)
class Line:
    """One TCP connection."""

    host: str
    closed: bool = False


@dataclass(frozen=True)
class _Sender:
    device: str
    application: str
    location: tuple[str, ...]


class _Occupant:
    def __init__(self, stream: str, sender: _Sender, line: Line, settings: Settings, feed: Feed) -> None:
        self.stream, self.sender, self.line, self._feed = stream, sender, line, feed
        self.patient: int | None = None
        self.person: str | None = None
        self.has_patient_id = False
        self.last_patient: tuple[int | None, float] = None, -_RETURN_S
        self.heard_at, self.end_t = time.monotonic(), 0.0
        self.leads = leads_for(stream, settings, self._give)

    @property
    def gone(self) -> bool:
        return self.line.closed or time.monotonic() > self.heard_at + _GONE_S

    def _give(self, lead: str, chunk: Chunk, fs: float) -> None:
        wearer, person = f"{self.sender.device} {self.patient}", self.person
        packet = Packet(self.stream, chunk, fs, run=lead, location=self.sender.location, wearer=wearer, person=person)
        packet.has_patient_id = self.has_patient_id
        self._feed.take(self.stream, f"bed {self.stream}", given(packet))

    def makes_way_for(self, patient: int | None, start_t: float | None) -> bool:
        """One patient follows another at a monitor. Two who take turns, or share a moment, are both there."""
        returning = self.last_patient[0] == patient and time.monotonic() < self.last_patient[1] + _RETURN_S
        overlapping = start_t is not None and self.end_t - _RETURN_S < start_t < self.end_t - 0.5
        return not (patient and self.patient and (returning or overlapping))


class Beds:
    def __init__(self, settings: Settings, feed: Feed) -> None:
        self._settings, self._feed = settings, feed
        self._beds: dict[str, list[_Occupant]] = {}
        self._streams: set[str] = set()
        self._swept_at = time.monotonic()

    def take(self, report: Report, line: Line) -> None:
        message, now = report.waveforms[0].message, time.monotonic()
        self._sweep(now)
        application = message.components(message.get("MSH", 3))[:2]
        bed = "-".join(filter(None, report.location)) or "-".join(application) or line.host
        sender, start_t = _Sender(report.device, application[0], report.location), report.start_t
        occupant = self._find(self._beds.get(bed, []), sender, report.patient, line, start_t)
        occupant = occupant or self._admit(bed, sender, report.patient, line)
        pieces = occupant.leads.read(report.waveforms)
        if (occupant.patient, occupant.sender) != (report.patient, sender):
            occupant.leads.forget_held()
            occupant.last_patient = occupant.patient, now
        occupant.sender, occupant.patient, occupant.line, occupant.heard_at = sender, report.patient, line, now
        occupant.person, occupant.has_patient_id = report.person, report.has_patient_id
        for _, chunk, fs in pieces:
            occupant.end_t = (chunk.t or 0) + len(chunk.samples) / fs
        occupant.leads.take(pieces, report.waveforms)

    def close(self) -> None:
        for occupant in itertools.chain(*self._beds.values()):
            occupant.leads.settle()

    @staticmethod
    def _find(
        there: list[_Occupant], sender: _Sender, patient: int | None, line: Line, start_t: float | None
    ) -> _Occupant | None:
        alike = [o for o in there if o.sender == sender]
        if sender.device:
            same = [o for o in alike if o.line.host == line.host or o.gone]
        elif not (same := [o for o in alike if o.line is line]):
            same = [o for o in alike if o.gone and (o.line.host == line.host or (patient and o.patient == patient))]
        own = [o for o in same if o.patient == patient] or [o for o in same if o.makes_way_for(patient, start_t)]
        if len(own) > 1:
            own = [o for o in own if o.line is line] or [o for o in own if abs(o.end_t - (start_t or 0)) < _ADJOINING_S]
        if not same and patient and len(there) == 1 and there[0].gone and there[0].patient:
            return there[0]  # the bed has another monitor, and says who is in it
        return own[0] if len(own) == 1 else None

    def _admit(self, bed: str, sender: _Sender, patient: int | None, line: Line) -> _Occupant:
        if len(self._streams) >= self._settings.max_streams:
            raise BadInputError(f"there are {self._settings.max_streams} streams already (--max-streams)")
        own = f"{bed}@{sender.device or line.host}"
        names = itertools.chain([bed, own], (f"{own}-{i}" for i in itertools.count(2)))
        stream = next(name for name in names if name not in self._streams)
        if stream != bed:
            said = "bed %s has more than one monitor or patient; the newest is kept apart, as the stream %s"
            log.warning(said, printable(bed), printable(stream))
        self._streams.add(stream)
        occupant = _Occupant(stream, sender, line, self._settings, self._feed)
        occupant.patient = patient
        self._beds.setdefault(bed, []).append(occupant)
        return occupant

    def _sweep(self, now: float) -> None:
        if now > self._swept_at + 1:
            oldest, self._swept_at = now - max(self._settings.idle_seconds, _GONE_S) - 1, now
            kept = {bed: [o for o in there if o.heard_at > oldest] for bed, there in self._beds.items()}
            self._beds = {bed: there for bed, there in kept.items() if there}
            self._streams = {o.stream for there in self._beds.values() for o in there}
