"""`beatgraph doctor`: checks the word size, liblsl, the kernel cache and the configured brokers and straps."""

import argparse
import functools
import importlib.metadata
import platform
import struct
from collections.abc import Callable
from pathlib import Path

from beatgraph.device.address import scheme_of, without_secrets
from beatgraph.device.errors import UserError
from beatgraph.device.lsl.library import pylsl
from beatgraph.device.settings import Settings
from beatgraph.device.system import run_async

_ONLY_FOR = {"liblsl": "lsl", "bluetooth": "ble"}


def _word_size() -> str:
    bits = 8 * struct.calcsize("P")
    if bits != 64:
        raise UserError(f"this Python is {bits}-bit, and Numba needs 64; on a Pi, install the 64-bit Raspberry Pi OS")
    return f"64-bit Python {platform.python_version()} on {platform.machine()}"


def _liblsl() -> str:
    major, minor = divmod(pylsl().library_version(), 100)
    return f"version {major}.{minor}"


def _kernels(settings: Settings) -> str:
    """Compiles what its source needs; without a source, all there is, which is how an install fills the cache."""
    from beatgraph.device.pipeline.warmup import ready_graphs
    from beatgraph.device.simulator import recording
    from beatgraph.kernels.jit import IS_QUICK, cache_report
    from beatgraph.kernels.trust.verdicts import judge
    from beatgraph.stream import Delineator
    from beatgraph.stream.graph_file import SHIPPED

    kept = Path(judge.stats.cache_path) if judge.stats.cache_path else None  # type: ignore[attr-defined]
    if scheme_of(settings.source) == "ble" and kept and not any(kept.glob("verdicts.*.nbi")):  # its owner is waiting
        return "not compiled yet; the first run does that, or `beatgraph doctor` with no source"
    ready_graphs([settings, *(Settings(graph=graph) for graph in (() if settings.source else SHIPPED))])
    if settings.waves or not settings.source:
        Delineator(250).push(recording(250, 4))
    folder, n_compiled, n_lost = cache_report()
    if n_lost:
        raise UserError(
            "there is nowhere to keep them, so every start compiles; set NUMBA_CACHE_DIR to a writable folder"
        )
    way = "" if IS_QUICK else ", by Numba's own compiler, which takes longer"
    return f"{'compiled just now into' if n_compiled else 'loaded from'} {folder}{way}"


def _broker(url: str, settings: Settings) -> str:
    from beatgraph.device.mqtt.broker import FOREVER_S, Broker

    broker = Broker(url, settings, "#")

    async def visit() -> None:
        # With the gateway's own --client-id, a clean start would drop the packets that the broker keeps for it.
        keep_s = FOREVER_S if settings.client_id and url == settings.source else 0
        async with broker.connect(keep_s, identifier=broker.identifier(is_source=url == settings.source)):
            pass

    try:
        run_async(visit())
    except ConnectionError as problem:
        raise UserError(str(problem)) from None
    return "connected"


def _bluetooth(settings: Settings, trace_to: Path | None) -> str:
    from beatgraph.device.ble.check import Trace, check

    trace = Trace() if trace_to else None
    try:
        return run_async(check(settings, trace))
    finally:
        if trace and trace_to:
            versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("beatgraph", "bleak"))
            trace_to.write_text(
                "\n".join([*trace.lines, f"{versions}, {platform.system()} {platform.release()}\n"]), "utf-8"
            )
            print(f"note the exchange is in {trace_to}, with no ECG and no address; you can attach it to a bug report")


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.trace and scheme_of(settings.source) != "ble":
        raise UserError("--trace saves the exchange with a strap, so it needs a ble:// source")
    urls = list(dict.fromkeys([settings.source, *settings.to]))
    checks: dict[str, Callable[[], str]] = {
        "word size": _word_size,
        "liblsl": _liblsl,
        "bluetooth": lambda: _bluetooth(settings, args.trace),
        "kernels": lambda: _kernels(settings),
    }
    checks |= {
        without_secrets(url): functools.partial(_broker, url, settings)
        for url in urls
        if scheme_of(url).startswith("mqtt")
    }
    failed = False
    for name, check in checks.items():
        try:
            verdict, detail = "ok", check()
        except (UserError, ImportError) as problem:
            optional = name in _ONLY_FOR and _ONLY_FOR[name] not in map(scheme_of, urls)
            verdict, detail, failed = "note" if optional else "FAIL", str(problem), failed or not optional
        print(f"{verdict:5}{name}: {detail}", flush=True)
    return int(failed)
