"""MQTT payloads: our own map, other people's maps, arrays, bare numbers, text and packed samples."""

import base64
import functools
import json
import math
import re
from typing import Any, Literal

import msgpack
import numpy as np

from beatgraph.device import limits
from beatgraph.device.channels import choose_channels, columns_of
from beatgraph.device.errors import BadInputError, UserError, printable
from beatgraph.device.packet import EARLIEST_UNIX_S, Chunk, Packet
from beatgraph.device.settings import SECONDS_PER, Settings
from beatgraph.stream.arrays import Array

FIELDS = ("samples", "rr", "fs", "n", "t")
_MOVESENSE = (
    {"samples": ("Samples",), "t": ("Timestamp",)},
    {"samples": ("Body", "Samples"), "t": ("Body", "Timestamp")},
)
_NUMBER_TYPES, _CONTAINERS = {int, float, type(None)}, {dict, list}
_MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), *range(0xCA, 0xD4), *range(0xDC, 0xE0)])
_LARGEST_INDEX, _LARGE_PAYLOAD = 2**53, 2**18
#: What boards print in the place of a sample while a lead is off.
LEAD_OFF = frozenset(["", "!", "-", "?", "null", "none", "na", "n/a"])
_JSON_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")


def packed_type(name: object) -> np.dtype[Any]:
    """Little-endian unless it starts with `>`."""
    if not isinstance(name, str) or not re.fullmatch(
        r"[<>|=]?([iu][1248]|f[248]|u?int(8|16|32|64)|float(16|32|64))", name
    ):
        raise BadInputError(f"dtype must be a type of number such as int16 or >f4, not {printable(repr(name), 40)}")
    return np.dtype(name.lstrip("<>|=")).newbyteorder(">" if name[0] == ">" else "<")


def _too_deep() -> BadInputError:
    return BadInputError(f"it is nested deeper than the limit of {limits.NESTING}")


def _check_depth(value: Any, depth: int = 1) -> None:
    if depth > limits.NESTING:
        raise _too_deep()
    inner = value.values() if type(value) is dict else value[:1]  # a list's items are alike, or it is refused later
    for item in inner:
        if type(item) in _CONTAINERS:
            _check_depth(item, depth + 1)


def _parse_json(payload: bytes) -> Any:
    if payload.count(b"[") + payload.count(b"{") > limits.NESTING:
        codes = np.frombuffer(_JSON_STRING.sub(b"", payload), np.uint8) | 0x20  # [ and ] become { and }
        if np.cumsum((codes == ord("{")).astype(np.int32) - (codes == ord("}"))).max(initial=0) > limits.NESTING:
            raise _too_deep()
    try:
        if len(payload) < _LARGE_PAYLOAD:
            return json.loads(payload)
        # Calls into Python let the event loop's thread run meanwhile.
        return json.loads(payload, parse_float=lambda text: float(text), parse_int=lambda text: int(text))
    except (ValueError, RecursionError) as problem:
        raise BadInputError(f"it is not valid JSON: {problem}") from None


def _parse_msgpack(payload: bytes) -> Any:
    try:
        if len(payload) > 4096:  # a length that lies would be allocated before it is found out
            walker = msgpack.Unpacker(max_buffer_size=limits.PAYLOAD_BYTES)
            walker.feed(payload)
            walker.skip()
        return msgpack.unpackb(payload, strict_map_key=False)
    except msgpack.StackError:
        raise _too_deep() from None
    except (ValueError, TypeError, msgpack.UnpackException) as problem:
        raise BadInputError(f"it is not valid msgpack: {printable(problem) or 'a wrong type byte'}") from None


def _parse_text(text: str) -> list[Any]:
    """One line is a run of samples. Several lines are one sample each, with a column for each lead."""
    rows = []
    for line in text.strip().splitlines():
        cells = _SEPARATOR.split(line.strip().removesuffix(",").removesuffix(";"))
        try:
            rows.append([math.nan if cell.lower() in LEAD_OFF else float(cell) for cell in cells])
        except ValueError:
            raise BadInputError("it is not JSON, msgpack or a list of numbers (packed samples need --dtype)") from None
    if not rows:
        raise BadInputError("it is empty")
    return rows[0] if len(rows) == 1 else rows


def _find(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        if type(value) is dict:
            value = value.get(key)
        else:
            value = value[int(key)] if type(value) is list and key.isdecimal() and int(key) < len(value) else None
    return value


def _number(whole: dict[Any, Any], paths: dict[str, tuple[str, ...]], name: str) -> Any:
    value = whole.get(path[0]) if len(path := paths[name]) == 1 else _find(whole, path)
    if value is not None and (type(value) not in _NUMBER_TYPES or not -1e20 < value < 1e20):
        raise BadInputError(f"`{name}` must be a finite number, not {printable(repr(value), 40)}")
    return value


def _plain(stream: str, value: dict[Any, Any], arrival: float | None, encoding: str) -> Packet | None:
    """Our own map at its plainest: a list of numbers, `fs`, `n`, and perhaps a Unix time in seconds."""
    samples, fs, n, t = value.get("samples"), value.get("fs"), value.get("n"), value.get("t")
    if (
        len(value) == 3 + (t is not None)
        and (type(samples) is list and samples and _NUMBER_TYPES.issuperset(map(type, samples)))
        and (type(fs) in (int, float) and 1 <= value["fs"] < 1e20)
        and (type(n) is int and 0 <= n < _LARGEST_INDEX)
        and (t is None or (type(t) is float and EARLIEST_UNIX_S <= t < 1e11))
    ):
        try:
            return Packet(stream, Chunk(np.array(samples, np.float64), n, t, arrival), fs, "unix", encoding)
        except OverflowError:
            return None
    return None


#: So that a warning about them is given once, and not for each packet.
_chosen = functools.lru_cache(maxsize=256)(choose_channels)


_MOST_INTERVALS, _SHORTEST_INTERVAL_MS, _LONGEST_INTERVAL_MS = 10_000, 30, 65_001


class Decoder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._paths: dict[str, tuple[str, ...]] = {name: (name,) for name in FIELDS}
        for option in settings.field:
            name, _, path = option.partition("=")
            if name not in FIELDS or not path:
                raise UserError(f"--field takes NAME=PATH, with a name among {', '.join(FIELDS)}; not {option!r}")
            self._paths[name] = tuple(path.split("."))
        self._takes_plain = not (settings.field or settings.leads or settings.time_unit)
        try:
            self._dtype = packed_type(settings.dtype) if settings.dtype else None
        except BadInputError as problem:
            raise UserError(f"--{problem}") from None

    def decode(self, stream: str, payload: bytes, arrival: float | None) -> Packet:
        if len(payload) > limits.PAYLOAD_BYTES:
            raise BadInputError(f"it is over the limit of {limits.PAYLOAD_BYTES} bytes for a payload")
        value: Any = payload
        encoding = "json"
        if self._dtype and not self._settings.field:
            pass
        elif payload and payload[0] in _MSGPACK_STARTS:
            value, encoding = _parse_msgpack(payload), "msgpack"
        elif (payload := payload.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0")).lstrip()[:1] in (b"{", b"["):
            value = _parse_json(payload)
        else:
            value = _parse_text(payload.decode("ascii", "replace"))
        if type(value) is dict and self._takes_plain and (packet := _plain(stream, value, arrival, encoding)):
            return packet
        if encoding == "msgpack" and type(value) in _CONTAINERS:
            _check_depth(value)
        if type(value) is dict:
            return self._from_map(stream, value, arrival, encoding)
        return Packet(stream, Chunk(self._samples(value, {}), arrival=arrival), encoding=encoding)

    def _from_map(self, stream: str, value: dict[Any, Any], arrival: float | None, encoding: str) -> Packet:
        paths, unit = self._paths, self._settings.time_unit
        samples = _find(value, paths["samples"])
        for known in _MOVESENSE if samples is None and not self._settings.field else ():
            if _find(value, known["samples"]) is not None:
                paths, samples, unit = paths | known, _find(value, known["samples"]), unit or "ms"
        rr = _find(value, paths["rr"]) if samples is None else None
        if samples is None and rr is None:
            wanted = ".".join(paths["samples"])
            raise BadInputError(f"it has no `{wanted}`; name the field with --field samples=PATH")
        fs, n, t = _number(value, paths, "fs"), _number(value, paths, "n"), _number(value, paths, "t")
        if n is not None and (n != int(n) or not 0 <= n < _LARGEST_INDEX):
            raise BadInputError(f"`n` must be a whole number, zero or more, not {n}")
        if fs is not None and fs < 1:
            raise BadInputError(f"`fs` must be above zero, and is in Hz; it cannot be {fs}")
        if t is not None:
            # Unix times in seconds, milliseconds, microseconds and nanoseconds cannot be mistaken for each other.
            t *= SECONDS_PER[unit or ("s" if t < 1e11 else "ms" if t < 1e14 else "us" if t < 1e17 else "ns")]
        clock: Literal["unix", "device"] = "unix" if t is None or t >= EARLIEST_UNIX_S else "device"
        if samples is None:
            return Packet(
                stream, Chunk(self._intervals(rr), None, t, arrival), None, clock, encoding, signal="intervals"
            )
        chunk = Chunk(self._samples(samples, value), None if n is None else int(n), t, arrival)
        return Packet(stream, chunk, fs, clock, encoding)

    def _intervals(self, value: Any) -> Array:
        """Give seconds. A sender may put zero or null where it has no interval."""
        ms = self._from_list(value if type(value) is list else [value])
        if ms.ndim > 1 or len(ms) > _MOST_INTERVALS or (ms < 0).any() or (ms >= _LONGEST_INTERVAL_MS).any():
            raise BadInputError(f"`rr` must be a list of up to {_MOST_INTERVALS} intervals, each of 0 to 65,000 ms")
        if len(ms := ms[ms > 0]) and ms.max() < _SHORTEST_INTERVAL_MS:
            raise BadInputError(f"`rr` is in ms, and no heart has intervals of {ms.max():g} ms; are they in seconds?")
        return np.asarray(ms / 1000)

    def _samples(self, value: Any, whole: dict[Any, Any]) -> Array:
        if type(value) is dict:  # leads by name
            names = list(value)
            chosen = [value[names[i]] for i in self._choose([str(name) for name in names])]
            value = chosen[0]
            if len(chosen) > 1:
                leads = [self._array(each, whole) for each in chosen]
                if any(lead.shape != (len(leads[0]),) for lead in leads):
                    raise BadInputError("its leads must each be one list of samples, and of one length")
                return np.column_stack(leads)
        array = self._array(value, whole)
        listed = whole.get("channels")
        if array.ndim == 1 and not (listed or self._settings.leads):
            return array
        names = [str(name) for name in listed] if type(listed) is list else []
        n_leads = self._settings.leads or (len(names) if names else 1 if array.ndim == 1 else min(array.shape))
        if n_leads == 1 and array.size in array.shape:
            return array.ravel()
        if array.ndim == 1 and len(array) % n_leads == 0:
            array = array.reshape(-1, n_leads)
        if array.ndim == 1 or n_leads not in array.shape:
            raise BadInputError(f"samples of shape {array.shape} do not divide into {n_leads} leads")
        rows = array if array.shape[1] == n_leads else array.T
        return columns_of(rows, self._choose(names if names and len(names) == n_leads else [""] * n_leads))

    def _array(self, value: Any, whole: dict[Any, Any]) -> Array:
        value = self._unwrap_text(value, whole) if type(value) is str else value
        if type(value) is bytes:
            return self._unpack(value, whole)
        return self._from_list(value if type(value) is list else [value])

    def _choose(self, names: list[str]) -> list[int]:
        try:
            return _chosen(tuple(names), self._settings.channel)
        except UserError as problem:
            raise BadInputError(str(problem)) from None

    def _unwrap_text(self, text: str, whole: dict[Any, Any]) -> Any:
        if not (self._dtype or "dtype" in whole):
            return _parse_text(text)
        try:
            return base64.b64decode(text, validate=True)  # how JSON carries packed bytes
        except ValueError:
            raise BadInputError("`samples` has a dtype, but is not base64") from None

    def _unpack(self, packed: bytes, whole: dict[Any, Any]) -> Array:
        dtype = packed_type(whole["dtype"]) if "dtype" in whole else self._dtype
        if dtype is None:
            raise BadInputError("packed `samples` need a `dtype`")
        if len(packed) % dtype.itemsize:
            raise BadInputError(f"{len(packed)} bytes are not a whole number of {dtype.name} samples")
        with np.errstate(invalid="ignore"):
            return np.frombuffer(packed, dtype).astype(np.float64)

    @staticmethod
    def _from_list(value: list[Any]) -> Array:
        for row in value if value and type(value[0]) is list else [value]:
            if not (type(row) is list and _NUMBER_TYPES.issuperset(map(type, row))):
                raise BadInputError("the samples must be numbers, or null where one is missing")
        try:
            array = np.array(value, np.float64)
        except (ValueError, OverflowError):
            raise BadInputError("the samples are in rows of different lengths, or one is too large") from None
        return array if array.size else array.ravel()


def encode(fields: dict[str, Any], encoding: str) -> bytes:
    packed: bytes = msgpack.packb(fields) if encoding == "msgpack" else json.dumps(fields).encode()
    return packed
