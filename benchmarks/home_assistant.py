"""A gateway beside the real Home Assistant, in a network namespace, since that probes its network. Needs micromamba.

It is a check, not a measurement. Its install takes minutes, and is too large for CI.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import HERE
from nights import FS, night
from processes import Mosquitto, Process, Processes, until
from two_nodes import ISOLATED

PREFIX = Path(os.environ.get("HOME_ASSISTANT", HERE / ".cache" / "home-assistant"))
#: Its core with the MQTT integration. It prints each change of an entity's state.
_INSIDE = """
import asyncio, json, sys
from homeassistant import bootstrap, config_entries, const, core, loader
from homeassistant.helpers import device_registry, entity_registry

async def main(folder, port):
    hass = core.HomeAssistant(folder)
    loader.async_setup(hass)
    hass.config.skip_pip = True
    def tell(event):
        if (state := event.data["new_state"]) and (entry := entity_registry.async_get(hass).async_get(state.entity_id)):
            device = device_registry.async_get(hass).async_get(entry.device_id)
            value = state.attributes.get("event_type") if entry.domain == "event" else None
            print(json.dumps([device.name, entry.original_name, value or state.state]), flush=True)
    hass.bus.async_listen("state_changed", core.callback(tell))
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    for name in ("http", "file_upload"):  # the integration needs them only for its dialogs
        hass.config.components.add(name)
    entry = config_entries.ConfigEntry(
        version=1, minor_version=2, domain="mqtt", title="", source="user", unique_id=None, entry_id="broker",
        data={"broker": "127.0.0.1", "port": int(port)}, options={}, discovery_keys={}, subentries_data=None,
    )
    if kept := hass.config_entries.async_get_entry("broker"):
        await hass.config_entries.async_setup((entry := kept).entry_id)
    else:
        await hass.config_entries.async_add(entry)
    await hass.async_start()
    assert entry.state.value == "loaded"
    print("Home Assistant", const.__version__, "is", entry.state.value, file=sys.stderr, flush=True)
    await asyncio.Future()
asyncio.run(main(*sys.argv[1:]))
"""


def install() -> None:
    create = "micromamba", "create", "--yes", "--override-channels", "--channel", "conda-forge", "--prefix", PREFIX
    subprocess.run([*create, "python=3.13", "pip"], check=True)
    subprocess.run([PREFIX / "bin" / "python", "-m", "pip", "install", "homeassistant", "paho-mqtt==2.1.0"], check=True)


def shown(assistant: Process) -> dict[str, str]:
    changes = map(json.loads, assistant.out.split("\n")[:-1])
    return {entity: state for device, entity, state in changes if device == "Ann {{ 1 }}"}


def check(processes: Processes, broker: Mosquitto, folder: Path) -> None:
    client, sending, n_sent = broker.client(), [night()[0][: 40 * FS]], 0

    def wear() -> None:
        nonlocal n_sent
        while True:
            for signal in sending[:1]:
                client.send("Ann {{ 1 }}", signal, FS, n_sent, 10 * FS)
                n_sent += len(signal)
            time.sleep(1)

    def start_assistant() -> Process:
        return processes.start(PREFIX / "bin" / "python", "-c", _INSIDE, folder, broker.port).says("is loaded")

    def start_gateway() -> Process:
        return processes.beatgraph("run", broker.url, "--to", broker.url, "--home-assistant", "--name", "pi")

    def sees(what: str, holds: Callable[[dict[str, str]], bool]) -> None:
        until(lambda: len(shown(assistant)) == 7 and holds(shown(assistant)), lambda: f"{what}: {assistant.out}")
        print(f"{what}: {shown(assistant)}", flush=True)

    def has_figures(states: dict[str, str]) -> bool:
        return states["Heart rate"][:2] in ("65", "66", "67") and states["HRV (RMSSD)"][0].isdigit()

    def is_unavailable(states: dict[str, str]) -> bool:
        return set(states.values()) == {"unavailable"}

    (folder / "configuration.yaml").touch()
    assistant, gateway = start_assistant(), start_gateway().says("listening")
    print(assistant.err.splitlines()[-1])
    threading.Thread(target=wear, daemon=True).start()
    sees("a stream appears", has_figures)
    sending[:] = [night()[0][: 60 * FS]]
    sees("an episode", lambda states: states["Episode"] == "pause")
    sending[:] = [np.zeros(10 * FS)]
    sees("no beats", lambda states: states["Heart rate"] == states["HRV (RMSSD)"] == "unknown")
    sending[:] = []
    sees("a silent stream", is_unavailable)
    sending[:] = [night()[0][: 40 * FS]]
    sees("it is back", has_figures)
    gateway.kill()
    sees("a dead gateway", is_unavailable)
    start_gateway()
    sees("the gateway is back", has_figures)
    assistant.kill()
    assistant = start_assistant()
    sees("Home Assistant is back", has_figures)
    assert "rror" not in assistant.err, assistant.err


def main() -> None:
    if os.getpid() != 1:
        PREFIX.exists() or install()
        sys.exit(subprocess.run([*ISOLATED, sys.executable, __file__]).returncode)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        os.environ["XDG_STATE_HOME"] = folder
        check(processes, Mosquitto(Path(folder, "broker")).start(), Path(folder))


if __name__ == "__main__":
    main()
