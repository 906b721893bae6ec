"""Gives packets the name of their person, from `--person`. A name never spreads to a second person by itself."""

import logging

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError, printable
from beatgraph.device.gateway.restart.memory import Memory
from beatgraph.device.packet import Packet
from beatgraph.device.settings import Settings, checked_person

log = logging.getLogger(__name__)
_MOST_WARNED = 100


class People:
    """A plain NAME means the only stream of a strap, an outlet, a port or a file, and the first of a broker or a ward.

    At a bed, a name stays with the first patient who has an ID there. A new name is not given to packets that have
    waited at a broker, since those may still be the last person's.
    """

    def __init__(self, settings: Settings, memory: Memory) -> None:
        self._memory, self._warned = memory, set[str]()
        self._names: dict[str, str] = {}  # by stream, which is empty for a plain NAME
        for text in settings.person:
            stream, _, name = text.rpartition("=")
            if self._names.setdefault(stream.strip(), checked_person(name)) != name.strip():
                whose = printable(stream) if stream else "the stream; for several, give STREAM=NAME for each"
                raise UserError(f"--person gives two names to {whose}")
        scheme, address = scheme_of(settings.source), settings.source
        takes_several = address.endswith(("?all", "&all")) or (scheme == "ble" and "," in address)
        if "" in self._names and (len(self._names) > 1 or (scheme and takes_several) or settings.cluster):
            raise UserError("there are several streams, so say whose each is: --person STREAM=NAME")
        self._earlier_names = {text.rpartition("=")[2].strip() for text in memory.names if text in settings.person}
        self._has_many_streams = scheme in ("mqtt", "mqtts", "hl7")
        if scheme == "ble":
            self._names = {stream.upper(): name for stream, name in self._names.items()}

    def name_for(self, packet: Packet) -> str | None:
        key = packet.stream if packet.stream in self._names else ""
        if not (name := self._names.get(key)):
            return self._nobody(packet, "no --person names this stream")
        if packet.queued_s and name not in self._earlier_names:  # it was sent before the name was given
            return None
        if not self._has_many_streams:
            return name
        patient = packet.wearer.rpartition(" ")[2] if packet.has_patient_id and packet.wearer else None
        meant = self._memory.people.get(f"{key}={name}")
        if not meant or (patient and meant == [packet.stream, None]):
            meant = self._memory.people[f"{key}={name}"] = [packet.stream, patient]
            self._memory.write()
        if meant[0] != packet.stream:
            return self._nobody(packet, f"{name} is at {printable(meant[0])}; give --person STREAM=NAME for each")
        return name if meant[1] == patient else self._nobody(packet, f"this is another patient than {name}")

    def _nobody(self, packet: Packet, cause: str) -> str | None:
        if packet.stream not in self._warned and len(self._warned) < _MOST_WARNED:
            self._warned.add(packet.stream)
            log.warning("%s: its sessions get no name: %s", printable(packet.stream), cause)
        return None
