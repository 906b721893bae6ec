"""Which outlets an `lsl://` address means, and which channel of one is the ECG."""

from typing import Any
from urllib.parse import parse_qs, quote, urlencode

from beatgraph.device.channels import choose_channels, ecg_channels, named_channels, wants_all, warn_unless_ecg
from beatgraph.device.errors import UserError, printable
from beatgraph.device.lsl.library import OWN_SOURCE_IDS, pylsl, stream_name

_FILTERS = {"type": "type", "source_id": "source_id", "host": "hostname", "uid": "uid"}
#: XPath, which each outlet tries on its own full description.
WITH_AN_ECG_CHANNEL = "desc/channels/channel[{}]".format(
    " or ".join(f"contains(translate(concat(label, ' ', type), 'ecgk', 'ECGK'), '{name}')" for name in ("ECG", "EKG"))
)


def describe(info: Any) -> str:
    shape = f"{info.channel_count()} channels, {info.nominal_srate():g} Hz"
    origin = f"source_id {printable(info.source_id()) or 'none'} on {printable(info.hostname())}"
    return f"{printable(info.name())} (type {printable(info.type())}, {shape}, {origin})"


def urls_of(outlets: list[Any]) -> list[str]:
    """For each, the shortest address that fits it alone."""
    urls = []
    for info in outlets:
        rivals, query = [other for other in outlets if other.name() == info.name()], {}
        for key in ("source_id", "host", "uid"):
            value = getattr(info, _FILTERS[key])()
            if len(left := [other for other in rivals if getattr(other, _FILTERS[key])() == value]) < len(rivals):
                rivals, query[key] = left, value
        urls.append(f"lsl://{quote(info.name())}{'?' * bool(query)}{urlencode(query)}")
    return urls


class Wanted:
    def __init__(self, url: str) -> None:
        self._name = stream_name(url)
        query = {key: values[0] for key, values in parse_qs(url.partition("?")[2], keep_blank_values=True).items()}
        self.all = query.pop("all", "0") not in ("0", "false", "no")
        if set(query) - set(_FILTERS):
            raise UserError(f"{url}: expected lsl://[NAME], and after a ? any of type=, source_id=, host= and all")
        self._query = {key: value for key, value in query.items() if value or key == "source_id"}
        self.is_any_ecg = not (self._name or self._query.keys() - {"host"})
        #: The UIDs of outlets of other types that have been found to have an ECG channel.
        self.with_ecg: set[str] = set()

    def __str__(self) -> str:
        parts = [f"named {self._name!r}"] * bool(self._name) + [f"of {key} {v}" for key, v in self._query.items()]
        return " and ".join(parts) or "of type ECG, or with an ECG channel"

    def fits(self, info: Any) -> bool:
        if info.source_id() in OWN_SOURCE_IDS and info.channel_format() != pylsl().cf_string:
            return False
        for key, wanted in self._query.items():
            value = getattr(info, _FILTERS[key])()
            if value != wanted and (key == "source_id" or value.casefold() != wanted.casefold()):
                return False
        if not self.is_any_ecg:
            return self._name in ("", info.name())
        is_ecg = info.uid() in self.with_ecg or ecg_channels([info.type() or info.name()])
        return info.channel_format() != pylsl().cf_string and bool(is_ecg)


def leads_of(info: Any, wanted: str | None) -> list[int]:
    """Of a full description. Without a wish, a channel whose type is ECG goes before one that is only called so."""
    node, labels, types = info.desc().child("channels").child("channel"), [], []
    for _ in range(info.channel_count()):
        labels.append(node.child_value("label"))
        types.append(node.child_value("type"))
        node = node.next_sibling()
    typed = [i for i, kind in enumerate(types) if kind.casefold() in ("ecg", "ekg")]
    if wanted is None and typed:
        return [typed[choose_channels([labels[i] for i in typed], None)[0]]]
    if wants_all(wanted) and typed:
        return named_channels([""] * len(labels), "all", typed)
    chosen = choose_channels(labels, wanted)
    warn_unless_ecg(info.name(), [labels[i] or types[i] or info.type() for i in chosen if i not in typed])
    return chosen
