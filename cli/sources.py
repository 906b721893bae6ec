"""`beatgraph sources`: what there is to read from."""

import argparse
import asyncio
import contextlib
from collections import Counter
from urllib.parse import quote

from beatgraph.device.address import scheme_of
from beatgraph.device.ble.radio import scan
from beatgraph.device.errors import UserError, need, printable
from beatgraph.device.lsl.library import pylsl
from beatgraph.device.lsl.outlets import describe, urls_of
from beatgraph.device.mqtt.broker import Broker
from beatgraph.device.settings import Settings
from beatgraph.device.system import run_async

_MOST_TOPICS = 1000


def _straps(seconds: float) -> list[str]:
    try:
        return sorted(f"ble://{strap.address}  {strap.description}" for strap in run_async(scan(seconds)))
    except ConnectionError as problem:
        raise UserError(str(problem)) from None


def _lsl_streams(seconds: float) -> list[str]:
    found = list({info.uid(): info for info in pylsl().resolve_streams(seconds)}.values())
    return sorted(f"{url}  {describe(info)}" for url, info in zip(urls_of(found), found, strict=True))


def _serial_ports(_seconds: float) -> list[str]:
    ports = need("serial.tools.list_ports", "devices", "listing serial ports").comports()
    return sorted(f"serial://{port.device}  {printable(port.description)}" for port in ports)


async def _topics(broker: Broker, seconds: float) -> list[str]:
    """A retained message may be years old, so only live ones count."""
    counts: Counter[str] = Counter()

    def count(topic: str, _payload: bytes, retained: bool, _number: int) -> None:
        if not retained and (len(counts) < _MOST_TOPICS or topic in counts):
            counts[topic] += 1

    try:
        async with broker.connect(identifier=broker.identifier(part="sources"), receiver=lambda _: count) as client:
            await client.subscribe(broker.topic)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await client.lost()
    except ConnectionError as problem:
        raise UserError(f"{broker.address}: {problem}") from None
    return [
        f"{broker.address}/{quote(topic)}  {count / seconds:.3g} messages a second"
        for topic, count in sorted(counts.items())
    ]


def _show(title: str, lines: list[str]) -> None:
    print(f"{title}:", *(lines or ["none"]), sep="\n  ", flush=True)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if settings.source and scheme_of(settings.source) not in ("mqtt", "mqtts"):
        raise UserError("name the broker as mqtt://HOST:PORT or mqtts://HOST:PORT")
    for title, find in (("Straps", _straps), ("LSL streams", _lsl_streams), ("Serial ports", _serial_ports)):
        try:
            _show(title, find(args.seconds))
        except UserError as problem:
            _show(title, [f"cannot look: {problem}"])
    if settings.source:
        _show("Live topics", run_async(_topics(Broker(settings.source, settings, "#"), args.seconds)))
    return 0
