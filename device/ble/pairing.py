"""Pairing with a strap, through BlueZ. That fails without an agent, which neither bleak nor a headless Pi has."""

import asyncio
import contextlib
import platform
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from beatgraph.device.ble.radio import bleak
from beatgraph.device.errors import need

_AGENT, _BLUEZ, _PAIR_S = "/org/beatgraph/agent", "org.bluez", 30.0
_JUST_WORKS, _NOTICES = ("RequestAuthorization", "RequestConfirmation", "AuthorizeService"), ("Release", "Cancel")


@contextlib.asynccontextmanager
async def _with_an_agent(device_path: str) -> AsyncIterator[Callable[..., Awaitable[None]]]:
    """Gives a way to call BlueZ, which then asks the caller's own agent. That one accepts no other device."""
    dbus, aio = (need(name, "ble", "Bluetooth") for name in ("dbus_fast", "dbus_fast.aio"))

    def answer(asked: Any) -> Any:
        if asked.message_type != dbus.MessageType.METHOD_CALL or asked.path != _AGENT:
            return None
        if asked.member in _NOTICES or (asked.member in _JUST_WORKS and asked.body[:1] == [device_path]):
            return dbus.Message.new_method_return(asked)
        return dbus.Message.new_error(asked, "org.bluez.Error.Rejected", "beatgraph pairs only with its own strap")

    async def call(path: str, interface: str, member: str, signature: str = "", *body: Any) -> None:
        reply = await bus.call(dbus.Message(_BLUEZ, path, interface, member, signature=signature, body=list(body)))
        if reply.message_type == dbus.MessageType.ERROR:
            raise bleak().exc.BleakDBusError(reply.error_name, reply.body)

    bus = await aio.MessageBus(bus_type=dbus.BusType.SYSTEM).connect()
    try:
        bus.add_message_handler(answer)
        await call("/org/bluez", "org.bluez.AgentManager1", "RegisterAgent", "os", _AGENT, "NoInputNoOutput")
        yield call
    finally:
        bus.disconnect()  # which also ends the agent


def is_paired(device: Any) -> bool:
    """When it was last seen."""
    return isinstance(device.details, dict) and bool(device.details.get("props", {}).get("Paired"))


async def pair(client: Any, device: Any) -> None:
    async with asyncio.timeout(_PAIR_S):
        if platform.system() != "Linux":  # other systems have their own dialogue
            await client.pair()
            return
        async with _with_an_agent(path := device.details["path"]) as call:
            await call(path, "org.bluez.Device1", "Pair")
