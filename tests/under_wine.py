"""What `test_windows.py` tries, in a network namespace of its own: under_wine.py PYTHON_FOLDER WORK_FOLDER"""

import csv
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
from processes import Mosquitto, Process, confine_lsl, until
from signals import ecg

FS = 250
SIGNAL, PEAKS = ecg(FS, 20)


class WindowsProcess(Process):
    """Under Wine, Python writes only to pipes."""

    def __init__(self, python, folder, *arguments):
        self._lines = {"out": [], "err": []}
        command = ["wine", python / "python.exe", *map(str, arguments)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.popen = subprocess.Popen(command, cwd=folder, **pipes)
        self._readers = [
            threading.Thread(target=self._lines[name].extend, args=[pipe], daemon=True)
            for name, pipe in (("out", self.popen.stdout), ("err", self.popen.stderr))
        ]
        for reader in self._readers:
            reader.start()

    out = property(lambda self: b"".join(self._lines["out"]).decode())
    err = property(lambda self: b"".join(self._lines["err"]).decode(errors="replace"))

    def ends(self, code=0):
        self.popen.wait(600)
        for reader in self._readers:
            reader.join(5)
        return super().ends(code)


def are_the_peaks(samples):
    assert np.abs(np.array(list(samples), int) - PEAKS).max() <= 1


def try_files(start, folder):
    (folder / "nights").mkdir()
    np.savetxt(folder / "nights" / "nuit é.csv", SIGNAL, header="ecg", comments="")
    found = start("detect", r"nights\nuit é.csv", "--fs", FS).ends().out
    are_the_peaks(row["sample"] for row in csv.DictReader(found.splitlines()))
    for _ in range(2):  # the second replaces the first's
        start("report", r"nights\nuit é.csv", "--fs", FS, "-o", "night.html").ends()
    assert "nuit é" in (folder / "night.html").read_text("utf-8")
    start("run", r"nights\nuit é.csv", "--fs", FS, "--history", "kept").ends()
    exported = start("history", "kept", "--session", "last", "-o", "-").ends().out
    are_the_peaks(row["sample"] for row in csv.DictReader(exported.splitlines()))
    [row] = csv.DictReader(start("hrv", "nights", "--fs", FS).ends().out.splitlines())
    assert (row["file"], round(float(row["mean_nn"]), -1)) == ("nuit é.csv", 830)
    code = "import beatgraph; print(sum(e['type'] == 'beat' for e in beatgraph.listen(r'nights\\nuit é.csv', fs=250)))"
    assert int(start("-c", code, module=()).ends().out) == len(PEAKS)
    code = "from beatgraph.cli.bench import probe; probe('default')"
    assert 20 < float(start("-c", code, module=()).ends().out) < 2000


def try_mqtt(start, folder):
    broker = Mosquitto(folder / "broker").start()
    try:
        command = "run", broker.url, "--name", "pc", "--to", broker.url, "--to", "-", "--to", "night.rr"
        gateway, client = start(*command).says("listening").says("connected"), broker.client("beatgraph/+/beats")
        assert "is running on this source already" in start(*command).ends(1).err
        for device in ("first", 'a:b*"c', "Bed", "bed"):
            client.send(device, SIGNAL, FS, size=125)
        gateway.has_read(len(SIGNAL), 4).interrupt()
        assert "stopped: " in gateway.err
        until(lambda: len(client.on("beatgraph/bed/beats")) == len(PEAKS), "the last flush", 20)
        are_the_peaks(beat["sample"] for beat in client.on("beatgraph/bed/beats"))
        lists = {path.name.casefold(): len(path.read_bytes().split(b"\n")) for path in folder.glob("night*.rr")}
        assert list(lists.values()) == [len(PEAKS)] * 4, lists
        assert list(folder.glob("prefix/drive_c/users/*/AppData/Local/beatgraph/journal-*"))
    finally:
        broker.close()


def try_lsl(start, folder):
    gateway = start("run", "lsl://", "--to", "-")
    player = start("replay", r"nights\nuit é.csv", "--fs", FS, "--speed", 4, "--to", "lsl://")
    until(lambda: len(gateway.events()) >= 15, lambda: gateway.err + player.err)
    player.interrupt()
    beats = gateway.interrupt().events()
    assert abs(np.median([beat["rr"] for beat in beats[1:]]) - 60 / 72) < 0.02, json.dumps(beats)


def main(python, folder):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    folder.mkdir()
    confine_lsl(folder)
    for name in ("NUMBA_CACHE_DIR", "XDG_STATE_HOME", "XDG_CACHE_HOME", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        os.environ.pop(name, None)
    os.environ.update(WINEPREFIX=str(folder / "prefix"), WINEDEBUG="-all", WINEPATH=str(python / "Library" / "bin"))
    os.environ.update(WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml=", LANG="C.UTF-8", LC_ALL="C.UTF-8")

    def start(*arguments, module=("-m", "beatgraph.cli")):
        return WindowsProcess(python, folder, *module, *arguments)

    try:
        for attempt in (try_files, try_mqtt, try_lsl):
            attempt(start, folder)
    finally:
        subprocess.run(["wineserver", "--kill"], check=False)  # that of our own prefix


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
