"""A simulated BlueZ on a private D-Bus, whose straps play a signal in their makers' own frames."""

import asyncio
import socket
import struct
import threading

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus
from processes import Process, until

ADAPTER, DEVICE, CHARACTERISTIC = "/org/bluez/hci0", "org.bluez.Device1", "org.bluez.GattCharacteristic1"
HEART_RATE, MEASUREMENT, BATTERY_SERVICE, BATTERY = (
    f"0000{short}-0000-1000-8000-00805f9b34fb" for short in ("180d", "2a37", "180f", "2a19")
)
PMD, PMD_CONTROL, PMD_DATA = (f"fb005c8{i}-02e7-f387-1cad-8acd2d8df0c8" for i in range(3))
GSP, GSP_WRITE, GSP_NOTIFY = (f"3480{part}-7185-4d5d-b431-630e7050e8f0" for part in ("2252", "0001", "0002"))
_BUS = "org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus"
_CONFIG = """<busconfig><listen>unix:abstract={name}</listen><auth>EXTERNAL</auth><policy context="default">
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


def _variants(fields):
    kinds = {bool: "b", int: "n", str: "s", list: "as", bytes: "ay"}
    return {key: Variant("o" if str(v).startswith("/org") else kinds[type(v)], v) for key, v in fields.items()}


class Strap:
    """It has a heart rate service and nothing else. A test sends its frames, with `play`."""

    services = {HEART_RATE: [MEASUREMENT], BATTERY_SERVICE: [BATTERY]}  # noqa: RUF012

    def __init__(self, name, number, refusal=0, unpaired=None, bond=None, n_aborts=0):
        """On an `unpaired` link firmware 4 `refuses`, `hangs up`, or `hangs up at once`, before its services are known.

        BlueZ answers a refusal by pairing; other stacks pass it on, as `is refused`. It may have a `good` or a `stale`
        bond. The adapter aborts the first `n_aborts` connections.
        """
        self.unpaired, self.bond, self.n_aborts = unpaired, bond, n_aborts
        self.name, self.address, self.refusal = name, f"AA:BB:CC:00:00:{number:02X}", refusal
        self.path = f"{ADAPTER}/dev_{self.address.replace(':', '_')}"
        self.in_reach, self.connected, self.measuring, self.n_connections = True, False, False, 0
        self.n_starts = 0
        self.paths = {
            uuid: f"{self.path}/service{16 * i:04x}" + f"/char{16 * i + j:04x}" * bool(j)
            for i, (service, own) in enumerate(self.services.items(), 1)
            for j, uuid in enumerate([service, *own])
        }

    def objects(self):
        device = {"Address": self.address, "Name": self.name, "Alias": self.name, "Adapter": ADAPTER, "RSSI": -60}
        device |= {
            "UUIDs": [HEART_RATE],
            "Connected": self.connected,
            "ServicesResolved": self.connected,
            "Paired": bool(self.bond),
        }
        objects = {self.path: {DEVICE: _variants(device)}}
        for service, own in self.services.items():
            objects[self.paths[service]] = {"org.bluez.GattService1": _variants({"UUID": service, "Device": self.path})}
            for uuid in own:
                fields = {"UUID": uuid, "Service": self.paths[service], "Flags": ["read", "write", "notify"]}
                objects[self.paths[uuid]] = {CHARACTERISTIC: _variants(fields)}
        return objects

    def notify(self, uuid, value):
        self.bluez.change(self.paths[uuid], CHARACTERISTIC, Value=value)

    def set_connected(self, connected):
        self.connected, self.n_connections = connected, self.n_connections + connected
        self.bluez.change(self.path, DEVICE, Connected=connected, ServicesResolved=connected)

    def beat(self, intervals, rate=60, contact=None, has_energy=False, trails=False):
        """Sends one measurement of the standard service. A rate over 255 takes two bytes."""
        flags = (rate > 255) | (0 if contact is None else 4 | 2 * contact) | 8 * has_energy | 16 * bool(len(intervals))
        head = bytes([flags]) + rate.to_bytes(1 + (rate > 255), "little") + b"\x07\x01" * has_energy
        ticks = struct.pack(f"<{len(intervals)}H", *(round(1024 * each) for each in intervals))
        self.notify(MEASUREMENT, head + ticks + b"\x03" * trails)

    def play(self, signal, frames):
        until(lambda: self.measuring and self.connected)
        for i in frames:
            self.notify(self.data, self.frame(i * self.size, (1000 * signal[i * self.size :][: self.size]).round()))


class Polar(Strap):
    services, data, fs, size = Strap.services | {PMD: [PMD_CONTROL, PMD_DATA]}, PMD_DATA, 130, 73

    def written(self, value):
        error = 0
        if value == bytes.fromhex("02000001820001010e00"):
            error = self.refusal or 6 * self.measuring
            self.measuring, self.n_starts = self.measuring or not error, self.n_starts + (not error)
        elif value == b"\3\0":
            self.measuring = False
        self.notify(PMD_CONTROL, bytes([0xF0, value[0], 0, error, 0]))

    def frame(self, first, values):
        last_ns = 599_616_000 * 10**9 + round((first + len(values) - 1) * 1e9 / self.fs)
        return struct.pack("<BQB", 0, last_ns, 0) + b"".join(int(v).to_bytes(3, "little", signed=True) for v in values)


class Movesense(Strap):
    services, data, fs, size = Strap.services | {GSP: [GSP_WRITE, GSP_NOTIFY]}, GSP_NOTIFY, 250, 16

    def written(self, value):
        self.measuring, self.reference = value[0] == 1 and value[2:] == b"/Meas/ECG/250", value[1]
        self.notify(GSP_NOTIFY, struct.pack("<BBH", 1, value[1], 200))

    def frame(self, first, values):
        return struct.pack(f"<BBI{len(values)}i", 2, self.reference, 70_000 + 4 * first, *map(int, values))


class BlueZ:
    def __init__(self, folder, straps, adapter=True, powered=True, allowed=True):
        self._agents, self.strangers_accepted, self._tasks = {}, [], []
        self.straps, self._adapter, self._powered, self._allowed = straps, adapter, powered, allowed
        for strap in straps:
            strap.bluez = self
        (folder / "bus.conf").write_text(_CONFIG.format(name=f"beatgraph-{hash(folder):x}-{id(self):x}"))
        self._daemon = Process(["dbus-daemon", "--config-file=bus.conf", "--print-address"], folder / "bus")
        self.address = until(lambda: self._daemon.out.strip(), lambda: self._daemon.err)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()

    async def _start(self):
        self._bus = await MessageBus(self.address).connect()
        # dbus-fast drops the connection if a write would block, which a burst of frames can bring about.
        self._bus._sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
        self._bus.add_message_handler(self._answer)
        await self._bus.request_name("org.bluez")

    def close(self):
        self._loop.call_soon_threadsafe(self._bus.disconnect)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._daemon.kill()

    def change(self, path, interface, **fields):
        body = [interface, _variants(fields), []]
        signal = Message.new_signal(path, "org.freedesktop.DBus.Properties", "PropertiesChanged", "sa{sv}as", body)
        if threading.current_thread() is self._thread:  # BlueZ tells of a change before it answers the call for it
            self._bus.send(signal)
        else:
            self._loop.call_soon_threadsafe(self._bus.send, signal)

    async def _bond(self, strap, owner):
        """BlueZ asks this one's agent. Here it also asks about a stranger, as it would if one tried just then."""

        async def accepts(device):
            asked = Message(owner, agent, "org.bluez.Agent1", "RequestAuthorization", signature="o", body=[device])
            return (await self._bus.call(asked)).message_type == MessageType.METHOD_RETURN

        if not strap.bond and (agent := self._agents.get(owner)) and await accepts(strap.path):
            self.strangers_accepted.append(await accepts(f"{ADAPTER}/dev_11_22_33_44_55_66"))
            strap.bond = "good"
            self.change(strap.path, DEVICE, Paired=True)
        return strap.bond == "good"

    async def _pair(self, call, strap):
        """It connects first, if need be."""
        if await self._bond(strap, call.sender):
            if not strap.connected:
                strap.set_connected(True)
            self._bus.send(Message.new_method_return(call))
        else:
            self._bus.send(Message.new_error(call, "org.bluez.Error.AuthenticationFailed", "Authentication Failed"))

    async def _write_once_paired(self, call, strap):
        """With the default agent, which is the newest that is still there. Otherwise the write is never answered."""
        for owner in reversed(self._agents):
            asked = Message(*_BUS, "NameHasOwner", signature="s", body=[owner])
            if (await self._bus.call(asked)).body[0]:
                if await self._bond(strap, owner):
                    strap.written(bytes(call.body[0]))
                    self._bus.send(Message.new_method_return(call))
                return

    async def _connect_briefly(self, call, strap, is_aborted):
        self.change(strap.path, DEVICE, Connected=True)
        if is_aborted:
            self._bus.send(Message.new_error(call, "org.bluez.Error.Failed", "le-connection-abort-by-local"))
        else:
            self._bus.send(Message.new_method_return(call))
        await asyncio.sleep(0.1)
        self.change(strap.path, DEVICE, Connected=False)

    def _later(self, work):
        self._tasks.append(self._loop.create_task(work))
        return True

    def _answer(self, call):
        if call.message_type != MessageType.METHOD_CALL:
            return None
        if not self._allowed:
            return Message.new_error(call, "org.freedesktop.DBus.Error.AccessDenied", "Rejected send message")
        if call.member == "GetManagedObjects":
            objects = {ADAPTER: {"org.bluez.Adapter1": _variants({"Powered": self._powered, "Roles": ["central"]})}}
            objects |= {path: each for strap in self.straps for path, each in strap.objects().items()}
            return Message.new_method_return(call, "a{oa{sa{sv}}}", [objects if self._adapter else {}])
        if call.member == "ReadValue":
            return Message.new_method_return(call, "ay", [bytes([87])])
        if call.member == "RegisterAgent":
            self._agents[call.sender] = call.body[0]
        for strap in self.straps:
            if call.member == "Pair" and call.path == strap.path:
                return self._later(self._pair(call, strap))
            is_unwanted = strap.unpaired == "hangs up at once" and strap.bond != "good"
            if call.member == "Connect" and call.path == strap.path and (strap.n_aborts or is_unwanted):
                is_aborted, strap.n_aborts = bool(strap.n_aborts), max(strap.n_aborts - 1, 0)
                return self._later(self._connect_briefly(call, strap, is_aborted))
            if (
                call.member == "WriteValue"
                and call.path.startswith(strap.path)
                and strap.unpaired
                and strap.bond != "good"
            ):
                if strap.unpaired == "refuses":
                    return self._later(self._write_once_paired(call, strap))
                if strap.unpaired == "is refused":
                    return Message.new_error(call, "org.bluez.Error.NotPermitted", "Not paired")
                strap.set_connected(False)
            elif call.member == "StartDiscovery" and strap.in_reach and not strap.connected:
                self.change(strap.path, DEVICE, RSSI=-61)
            elif call.member == "WriteValue" and call.path.startswith(strap.path):
                strap.written(bytes(call.body[0]))
            elif call.member in ("Connect", "Disconnect") and call.path == strap.path:
                strap.set_connected(call.member == "Connect")
        return Message.new_method_return(call)
