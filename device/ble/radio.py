"""The straps in reach, and why Bluetooth cannot be used if it cannot."""

import contextlib
import logging
import re
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

from beatgraph.device.ble.movesense import MOVESENSE
from beatgraph.device.ble.polar import POLAR
from beatgraph.device.errors import UserError, need, printable
from beatgraph.device.system import IS_MAC, IS_WINDOWS

MAKES = (POLAR, MOVESENSE)
_HEART_RATE = "0000180d-0000-1000-8000-00805f9b34fb"
_NO_PERMISSION = "no permission to use Bluetooth; add this user to the group `bluetooth`, and log in again"
_OFF = "Bluetooth is off; run `rfkill unblock bluetooth`, then `bluetoothctl power on`"
_NO_SERVICE = "the Bluetooth service is not running; install bluez, and run `systemctl start bluetooth`"
if IS_MAC or IS_WINDOWS:
    _OFF = "Bluetooth is off; turn it on in the system's settings"
    _NO_PERMISSION = "no permission to use Bluetooth; allow it for this terminal in the system's privacy settings"
#: By the start of bleak's reason, or of the last part of a D-Bus error's name.
_CAUSES = {
    "NO_BLUETOOTH": "there is no Bluetooth adapter",
    "NO_BLE": "the Bluetooth adapter cannot do Low Energy",
    **dict.fromkeys(("POWERED_OFF", "NotReady"), _OFF),
    **dict.fromkeys(("DENIED", "AccessDenied", "NotAuthorized"), _NO_PERMISSION),
    **dict.fromkeys(("ServiceUnknown", "NameHasNoOwner", "NoSuchUnit"), _NO_SERVICE),
}
#: A Bluetooth address, or what macOS gives in its place.
ADDRESS = r"(?:[0-9A-Fa-f]{2}[:_]){5}[0-9A-Fa-f]{2}|[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}"
# BlueZ, macOS and bleak have several names for the ATT errors 0x05, 0x08 and 0x0F.
_WANTS_A_BOND = re.compile(
    r"NotPermitted|Not paired|Insufficient (Auth|Encr)|(Authentication|Encryption) is insufficient|ATT error: 0x0[58f]",
    re.IGNORECASE,
)
logging.getLogger("bleak").setLevel(logging.CRITICAL)  # what fails is raised too, and said once


def _is_news(record: logging.LogRecord) -> bool:
    """After a failed connection bleak closes its bus under a message, and asyncio logs that with a traceback."""
    frames = traceback.extract_tb(record.exc_info[2]) if record.exc_info else []
    return not (frames and "dbus_fast" in frames[-1].filename)


logging.getLogger("asyncio").addFilter(_is_news)


class UnpairedError(ConnectionError):
    """The strap refuses a link that is not paired."""


class UnansweredError(ConnectionError):
    """A call has timed out."""


class Seen(NamedTuple):
    address: str
    name: str
    has_ecg: bool  # as far as can be told before connecting
    device: Any

    @property
    def description(self) -> str:
        return printable(self.name or "no name") + ("" if self.has_ecg else " (no ECG, it seems: only intervals)")


def bleak() -> Any:
    return need("bleak", "ble", "Bluetooth")


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """bleak and D-Bus fail in many ways. Each becomes a ConnectionError that names the cause."""
    try:
        yield
    except (UserError, UnpairedError, UnansweredError):
        raise
    except PermissionError:
        raise ConnectionError(_NO_PERMISSION) from None
    except TimeoutError:
        raise UnansweredError("it did not answer in time") from None
    except Exception as problem:
        if isinstance(problem, FileNotFoundError | ConnectionRefusedError) and not (IS_MAC or IS_WINDOWS):
            raise ConnectionError(f"there is no system D-Bus, so {_NO_SERVICE}") from None
        if _WANTS_A_BOND.search(str(problem)):
            raise UnpairedError("it gives its ECG only over a paired link") from None
        name = getattr(problem, "dbus_error", "").rpartition(".")[2] or getattr(
            getattr(problem, "reason", 0), "name", ""
        )
        cause = next((cause for start, cause in _CAUSES.items() if name.startswith(start)), None)
        raise ConnectionError(cause or str(problem) or type(problem).__name__) from None


async def scan(seconds: float) -> list[Seen]:
    """With those that this machine is still connected to, as after a crash: they no longer advertise."""
    library, services = bleak(), [_HEART_RATE, *(make.service for make in MAKES)]
    with explained():
        heard = await library.BleakScanner.discover(seconds, return_adv=True)
        connected = await (await library.BleakAdapter.get()).get_connected_devices(services)
    found = [(device, device.name, [_HEART_RATE]) for device in connected]
    found += [(device, said.local_name or device.name, said.service_uuids) for device, said in heard.values()]
    straps = {}
    for device, name, offered in found:
        has_ecg = any(make.service in offered or make.advertised.match(name or "") for make in MAKES)
        has_ecg &= not any(make.without_ecg.match(name or "") for make in MAKES)
        if has_ecg or _HEART_RATE in offered:
            straps[device.address] = Seen(device.address, name or "", has_ecg, device)
    return list(straps.values())
