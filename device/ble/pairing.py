"""Pairing with a strap, through BlueZ. That fails without an agent, which neither bleak nor a headless Pi has."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from beatgraph.device.ble.radio import bleak
from beatgraph.device.errors import need
from beatgraph.device.system import IS_MAC, IS_WINDOWS

_AGENT, _BLUEZ, _PAIR_S = "/org/beatgraph/agent", "org.bluez", 30.0
_JUST_WORKS, _NOTICES = ("RequestAuthorization", "RequestConfirmation", "AuthorizeService"), ("Release", "Cancel")
# BlueZ asks whichever of our agents was the last to be made the default, so each accepts every strap being set up.
_WANTED = Counter[str]()


@contextlib.asynccontextmanager
async def _with_an_agent(device_path: str) -> AsyncIterator[Callable[..., Awaitable[None]]]:
    """Gives a way to call BlueZ, which then asks the caller's own agent. That one accepts only our straps."""
    dbus, aio = (need(name, "ble", "Bluetooth") for name in ("dbus_fast", "dbus_fast.aio"))

    def answer(asked: Any) -> Any:
        if asked.message_type != dbus.MessageType.METHOD_CALL or asked.path != _AGENT:
            return None
        if asked.member in _NOTICES or (asked.member in _JUST_WORKS and asked.body and _WANTED[asked.body[0]]):
            return dbus.Message.new_method_return(asked)
        return dbus.Message.new_error(asked, "org.bluez.Error.Rejected", "beatgraph pairs only with its own strap")

    async def call(path: str, interface: str, member: str, signature: str = "", *body: Any) -> None:
        reply = await bus.call(dbus.Message(_BLUEZ, path, interface, member, signature=signature, body=list(body)))
        if reply.message_type == dbus.MessageType.ERROR:
            raise bleak().exc.BleakDBusError(reply.error_name, reply.body)

    bus = await aio.MessageBus(bus_type=dbus.BusType.SYSTEM).connect()
    _WANTED[device_path] += 1
    try:
        bus.add_message_handler(answer)
        await call("/org/bluez", "org.bluez.AgentManager1", "RegisterAgent", "os", _AGENT, "NoInputNoOutput")
        await call("/org/bluez", "org.bluez.AgentManager1", "RequestDefaultAgent", "o", _AGENT)
        yield call
    finally:
        _WANTED[device_path] -= 1
        bus.disconnect()  # which also ends the agent, and gives the default back


def is_paired(device: Any) -> bool:
    """When it was last seen."""
    return isinstance(device.details, dict) and bool(device.details.get("props", {}).get("Paired"))


@contextlib.asynccontextmanager
async def ready_to_pair(device: Any) -> AsyncIterator[None]:
    """When a strap refuses an unpaired link BlueZ tells nobody. It starts pairing, and needs an agent at once."""
    async with contextlib.AsyncExitStack() as stack:
        if not (IS_WINDOWS or IS_MAC or is_paired(device)):
            with contextlib.suppress(bleak().exc.BleakDBusError):  # it may need no bond
                await stack.enter_async_context(_with_an_agent(device.details["path"]))
        yield


async def pair(client: Any, device: Any) -> None:
    """It need not be connected. macOS cannot be asked: it pairs by itself when a strap wants that."""
    async with asyncio.timeout(_PAIR_S):
        if IS_WINDOWS:
            await client.pair()
        elif not IS_MAC:
            async with _with_an_agent(path := device.details["path"]) as call:
                try:
                    await call(path, "org.bluez.Device1", "Pair")
                except bleak().exc.BleakDBusError as problem:
                    if not problem.dbus_error.endswith("AlreadyExists"):
                        raise


def how_to_forget(address: str) -> str:
    if IS_WINDOWS or IS_MAC:
        return "remove the strap in the system's Bluetooth settings"
    return f"run `bluetoothctl remove {address}`"
