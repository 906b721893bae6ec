"""The waveforms in IHE PCD messages, and who they are from."""

import base64
import hmac
import math
import re
import zlib
from dataclasses import dataclass
from dataclasses import field as default
from typing import NamedTuple

import numpy as np

from beatgraph.device.channels import ecg_channels
from beatgraph.device.errors import BadInputError
from beatgraph.device.hl7.message import Message, compose, escape, field, format_time, parse_time
from beatgraph.device.packet import Chunk
from beatgraph.stream.arrays import Array

_LEAD = re.compile(r"MDC_ECG_(?:ELEC_POTL|LEAD)_?(\w*)")
_RATE, _PERIOD, _SCALE, _INVALID = "MDC_ATTR_SAMP_RATE", "MDC_ATTR_TIME_PD_SAMP", "MDC_ATTR_NU_MSMT_RES", "MDC_EVT_INOP"
# Codes vary between senders, so they count only for rows without a name.
_ATTRIBUTE_CODES = {"67981": _PERIOD, "68320": _RATE, "67945": _SCALE, "2327": _SCALE, "262196": _INVALID}
_FIRST_LEAD_CODE = 131328
_LEAD_CODES = dict(enumerate(["ECG", "I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]))
_LEAD_CODES |= {61: "III", 62: "AVR", 63: "AVL", 64: "AVF", 87: "V"}
_VOLTS = re.compile(r"[uµμm]?V|MDC_DIM_\w*VOLT|26641[89]|266400", re.IGNORECASE)
_SECONDS = {"S": 1.0, "MDC_DIM_SEC": 1.0, "264320": 1.0, "MS": 1e-3, "MDC_DIM_MILLI_SEC": 1e-3, "264338": 1e-3}
_SECONDS |= {"US": 1e-6, "MDC_DIM_MICRO_SEC": 1e-6, "264339": 1e-6}
#: What monitors send where they have no patient, with its spaces and punctuation taken out.
_PLACEHOLDER = re.compile(
    r"0*|x+|9{6,}|unk|unkn|unknown(id|patient)?|unidentified|unassigned|undefined|unbekannt|inconnu|anon|anonymous"
    r"|none|null|nil|na|no(id|mrn|name|patient)|not(admitted|available|assigned|known|set)|empty|default|temp|tbd",
    re.IGNORECASE,
)
_PLAYED_INVALID = 2**31 - 1
_PLAYED_LEADS = sorted(list(_LEAD_CODES.items())[1:], key=lambda item: item[1] != "II")


@dataclass
class Waveform:
    message: Message
    row: list[str]
    request: list[str]  # its OBR
    attributes: dict[str, list[str]] = default(default_factory=dict)

    def __post_init__(self) -> None:
        self.code, self.name, self.system = [*self.message.components(field(self.row, 3).upper()), "", ""][:3]

    @property
    def label(self) -> str:
        return self.name or self.code

    @property
    def lead(self) -> str | None:
        """Which lead of an ECG it is, if it says so."""
        if named := _LEAD.fullmatch(self.name):
            return named[1] or "ECG"
        if self.system in ("MDC", "") and self.code.isdecimal() and len(self.code) < 9 and "MDC_" not in self.name:
            offset = int(self.code) - _FIRST_LEAD_CODE
            if 0 <= offset < 256:
                return _LEAD_CODES.get(offset, self.code)
        if "MDC_" not in self.name and ecg_channels([self.label]):
            return re.sub(r"^((E[CK]G|LEAD)[ _-]*)+", "", self.label) or "ECG"
        return None

    @property
    def is_unnamed_voltage(self) -> bool:
        units = (field(row, 6) for row in (self.row, self.attributes.get(_SCALE, [])))
        parts = (part for unit in units for part in self.message.components(unit)[:2])
        return not self.name and self.system != "MDC" and any(map(_VOLTS.fullmatch, parts))

    def _attribute(self, name: str) -> float | None:
        text = field(self.attributes.get(name, []), 5).strip()
        try:
            value = float(text) if text else None
        except ValueError:
            value = math.nan
        least = 1e-12 if name in (_RATE, _PERIOD) else -1e20
        if value is not None and not (least < value < 1e20 and (name != _SCALE or value)):
            raise BadInputError(f"{name} is not a usable number")
        return value

    def _rate(self) -> float | None:
        if (rate := self._attribute(_RATE)) or not (period := self._attribute(_PERIOD)):
            return rate
        units = self.message.components(field(self.attributes[_PERIOD], 6).upper())
        return 1 / (period * next((_SECONDS[unit] for unit in units if unit in _SECONDS), 1e-3 if period > 0.02 else 1))

    def _samples(self) -> Array:
        cells = field(self.row, 5).split(self.message.marks[1])
        try:
            samples = np.array([float(cell) if cell.strip('" ') else math.nan for cell in cells])
        except ValueError:
            raise BadInputError("OBX-5 of the ECG lead holds something that is not a number") from None
        samples[samples == self._attribute(_INVALID)] = math.nan
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= self._attribute(_SCALE) or 1.0
        return samples

    def chunk(self, fs: float | None, arrival: float) -> tuple[Chunk, float]:
        message, samples = self.message, self._samples()
        start, end = (parse_time(message.components(field(self.request, number))[0]) for number in (7, 8))
        start = start or parse_time(message.components(field(self.row, 14))[0])
        fs = fs or self._rate() or (len(samples) / (end - start) if start and end and end > start else None)
        if fs is None:
            raise BadInputError(f"the ECG lead has no {_RATE}, and OBR-7 and OBR-8 do not span it; give it with --fs")
        # A message that is sent again may be stamped and numbered anew, but it observed the same span.
        span = start or end or message.get("MSH", 10) or message.get("MSH", 7)
        key = zlib.crc32(str(span).encode()) << 31 ^ zlib.crc32(field(self.row, 5).encode())
        end = end or parse_time(message.components(message.get("MSH", 7))[0])
        return Chunk(samples, None, start or (end and end - len(samples) / fs), arrival, key=key), fs


@dataclass
class Report:
    """What one message says of one bed."""

    patient: int | None = None
    person: str | None = None  # a pseudonym, if there is a key and an ID
    has_patient_id: bool = False  # otherwise `patient` stands for a name
    location: tuple[str, ...] = ()
    equipment: str = ""
    waveforms: list[Waveform] = default(default_factory=list)

    @property
    def start_t(self) -> float | None:
        first = self.waveforms[0]
        return parse_time(first.message.components(field(first.request, 7))[0])

    @property
    def device(self) -> str:
        """The most particular ID that it gives: OBX-18, or the universal ID in OBR-3 or MSH-3."""
        first = self.waveforms[0]
        in_request = field(first.message.components(field(first.request, 3)), 2)
        return self.equipment or in_request or field(first.message.components(first.message.get("MSH", 3)), 1)


class Keys(NamedTuple):
    salt: bytes  # the gateway's own secret, by which it notices a change of patient
    pseudonyms: bytes | None = None  # the user's


def _unless_placeholder(text: str) -> str:
    return "" if _PLACEHOLDER.fullmatch(re.sub(r"[\W_]", "", text)) else text


def _identifier_in(message: Message, text: str) -> list[str] | None:
    """Choose one of a field's IDs, whatever their order: the medical record number, if there is one."""
    identifiers = [message.components(each) for each in text.split(message.marks[2])]
    true_ones = [parts for parts in identifiers if _unless_placeholder(parts[0])]
    return min(true_ones, key=lambda parts: (field(parts, 4) != "MR", field(parts, 3), parts[0]), default=None)


def _note_patient(report: Report, message: Message, segment: list[str], keys: Keys) -> None:
    """Keep only a keyed hash. A patient is an ID with the authority that assigned it, or else a name."""
    identifier = _identifier_in(message, field(segment, 3)) or _identifier_in(message, field(segment, 2))
    if identifier:
        authority = field(identifier, 3).strip(f'" {message.marks[4]}')
        identity = f"{identifier[0]}\n{authority}" if authority else identifier[0]
    else:
        identity = "".join(map(_unless_placeholder, message.components(field(segment, 5))[:2]))
    if identity:
        digest = hmac.digest(keys.pseudonyms or keys.salt, identity.encode(errors="replace"), "sha256")
        report.patient, report.has_patient_id = int.from_bytes(digest[-8:]), identifier is not None
        if identifier and keys.pseudonyms:
            report.person = f"p{base64.b32encode(digest).decode()[:15].lower()}"


def reports_of(message: Message, keys: Keys) -> list[Report]:
    """A message may report on several patients, each with several requests. Nothing for vitals and alarms."""
    reports, request = [Report()], ["OBR"]
    by_place: dict[str, Waveform] = {}
    for segment in message.segments if message.components(message.get("MSH", 9))[0] == "ORU" else ():
        if segment[0] in ("PID", "PV1") and len(request) > 1:
            reports, request = [*reports, Report()], ["OBR"]
        report = reports[-1]
        if segment[0] == "PID":
            _note_patient(report, message, segment, keys)
        elif segment[0] == "PV1":
            parts = message.components(field(segment, 3))[:4]
            report.location = tuple(part.partition(message.marks[4])[0] for part in parts)
        elif segment[0] == "OBR":
            request, by_place = segment, {}
        elif segment[0] == "OBX":
            place, equipment = field(segment, 4), message.components(field(segment, 18))
            report.equipment = report.equipment or field(equipment, 2) or equipment[0]
            if field(segment, 2) == "NA":
                by_place[place] = Waveform(message, segment, request)
                report.waveforms += [by_place[place]] if field(segment, 5) else []
            elif owner := by_place.get(place.rpartition(".")[0]) or by_place.get(place):
                code, name = [*message.components(field(segment, 3).upper()), ""][:2]
                owner.attributes[name or _ATTRIBUTE_CODES.get(code, "")] = segment
    return [report for report in reports if report.waveforms]


def waveform_message(bed: str, number: int, start_s: float, fs: float, samples: Array) -> bytes:
    """What a monitor sends. The samples are in millivolts, and go as whole numbers of 0.1 microvolt."""
    counts = np.where(np.abs(samples) < 2e5, np.round(samples * 1e4), _PLAYED_INVALID).astype(np.int64)
    end_s, rows = start_s + len(samples) / fs, []
    for (offset, lead), values in zip(_PLAYED_LEADS, counts.reshape(len(counts), -1).T, strict=False):
        code = _FIRST_LEAD_CODE + offset
        place = f"1.7.6.{code}"
        rows += [
            f"NA|{code}^MDC_ECG_ELEC_POTL_{lead}^MDC|{place}|{'^'.join(map(str, values))}|262656^MDC_DIM_DIMLESS^MDC",
            f"NM|0^{_RATE}^MDC|{place}.1|{fs:.10g}|264608^MDC_DIM_PER_SEC^MDC",
            f"NM|2327^{_SCALE}^MDC|{place}.2|0.0001|266418^MDC_DIM_MILLI_VOLT^MDC",
            f"NM|262196^{_INVALID}^MDC|{place}.3|{_PLAYED_INVALID}|",
        ]
    return compose(
        "ORU^R01^ORU_R01",
        f"{int(start_s):x}-{number}",
        end_s,
        "PID|||replay",
        f"PV1||I|^^{escape(bed)}",
        f"OBR|1||{number}|CONTINUOUS WAVEFORM|||{format_time(start_s)}|{format_time(end_s)}",
        *(f"OBX|{i}|{row}|||||R" for i, row in enumerate(rows, 1)),
    )
