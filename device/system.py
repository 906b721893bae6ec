"""What differs between Linux, macOS and Windows: the event loop, signals, sleep, folders and locks."""

import asyncio
import os
import signal
import sys
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from beatgraph.device.threads import ending_helpers

if TYPE_CHECKING:
    from filelock import BaseFileLock

_Result = TypeVar("_Result")
IS_WINDOWS, IS_MAC = sys.platform == "win32", sys.platform == "darwin"
#: Those that ask us to stop. Windows has one for Ctrl-Break, which is all that can be sent to a single process there.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_WAKE_S = 0.1


def run_async(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Like `asyncio.run`, but never on Windows' default loop, which cannot watch aiomqtt's socket."""
    with ending_helpers(), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        if IS_WINDOWS:
            _keep_waking(runner.get_loop())
        return runner.run(work)


def _keep_waking(loop: asyncio.AbstractEventLoop) -> None:
    """On Windows a signal does not end the wait for a socket, so its handler would not run."""
    loop.call_later(_WAKE_S, _keep_waking, loop)


def set_by_signals() -> asyncio.Event:
    interrupted, loop = asyncio.Event(), asyncio.get_running_loop()

    def handle(*_: object) -> None:
        if loop.is_closed():
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(interrupted.set)

    for number in STOP_SIGNALS:
        if IS_WINDOWS:
            signal.signal(number, handle)
        else:
            loop.add_signal_handler(number, interrupted.set)
    return interrupted


def slept_s() -> float:
    """For how long the machine has been asleep, where `time.monotonic` does not count that."""
    counting, standing = (
        ("CLOCK_MONOTONIC_RAW", "CLOCK_UPTIME_RAW") if IS_MAC else ("CLOCK_BOOTTIME", "CLOCK_MONOTONIC")
    )
    if sys.platform == "win32" or not hasattr(time, counting) or not hasattr(time, standing):
        return 0.0
    return time.clock_gettime(getattr(time, counting)) - time.clock_gettime(getattr(time, standing))


def boot_id() -> str:
    """Give a text that changes at each start of a Linux machine. The other systems keep the time while they are off."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def is_clock_set() -> bool:
    """Tell whether the wall clock is known to be right. A Pi has no clock that runs while it is off."""
    return sys.platform != "linux" or os.path.exists("/run/systemd/timesync/synchronized")


def private(path: str, flags: int) -> int:
    """Open a file that only its owner may read; for `open`'s `opener`."""
    return os.open(path, flags, 0o600)


def state_folder() -> Path:
    """The platform's own. A Mac that has spools in the Linux one keeps to that."""
    import platformdirs

    if folder := os.environ.get("STATE_DIRECTORY"):
        return Path(folder)
    as_on_linux = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "beatgraph")
    if os.environ.get("XDG_STATE_HOME") or os.path.isdir(as_on_linux):
        return as_on_linux
    return platformdirs.user_state_path("beatgraph", appauthor=False)


def lock_on(path: Path) -> "BaseFileLock":
    """It is held until it is released or dropped, or this process ends. Raises BlockingIOError if another has it."""
    import filelock

    lock = filelock.FileLock(path, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(f"{path} is locked") from None
    return lock
