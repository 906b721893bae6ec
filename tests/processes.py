"""Real processes for tests and benchmarks: beatgraph, mosquitto, and a link that can be cut. All on loopback."""

import contextlib
import getpass
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid

import msgpack
from paho.mqtt import client as paho

from beatgraph.device.system import state_folder


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, what="the condition", seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return result


def confine_lsl(folder):
    """Keeps the discovery of this process and its children on loopback, among their own streams."""
    lines = ["[ports]", "IPv6 = disable", "[multicast]", "ResolveScope = machine", "ListenAddress = 127.0.0.1"]
    lines += ["[lab]", "KnownPeers = {127.0.0.1}", f"SessionID = {uuid.uuid4().hex}", "[log]", "level = -2"]
    (folder / "lsl_api.cfg").write_text("\n".join(lines) + "\n")
    os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def own_token():
    """The one that beatgraph has made for this user, if it has, unless the environment gives one."""
    if given := os.environ.get("BEATGRAPH_WEB_TOKEN"):
        return given
    note = state_folder() / "web-token.json"
    return json.loads(note.read_text())["token"] if note.exists() else ""


def link(port):
    return f"http://127.0.0.1:{port}/?token={own_token()}"


def get(port, path, **headers):
    """As the owner does, who can read the token that was made."""
    headers.setdefault("Authorization", f"Bearer {own_token()}")
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.readline() if path.startswith("/feed") else response.read(), response.headers


class Process:
    def __init__(self, command, stem, env=None, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            options = {"stdout": out, "stdin": subprocess.DEVNULL} | options
            self.popen = subprocess.Popen(command, stderr=err, cwd=stem.parent, env=os.environ | (env or {}), **options)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def events(self, kind="beat"):
        events = [json.loads(line) for line in self.out.split("\n")[:-1]]
        return [event for event in events if event["type"] == kind]

    def says(self, text, times=1):
        until(
            lambda: self.err.count(text) >= times or self.popen.poll() is not None, lambda: f"{text!r} in {self.err!r}"
        )
        assert self.err.count(text) >= times, self.err
        return self

    def has_read(self, n_samples, times=1):
        """Waits until a stream has fallen silent at this sample."""
        mark = f"silent{n_samples}@"
        until(lambda: sum(s["id"].startswith(mark) for s in self.events("status")) >= times, lambda: self.err)
        return self

    def ends(self, code=0):
        assert self.popen.wait(120) == code, self.err
        assert "Traceback" not in self.err, self.err
        return self

    def interrupt(self, code=0):
        self.popen.send_signal(signal.SIGINT)
        return self.ends(code)

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self._count = folder, 0

    def start(self, *command, **options):
        self._count += 1
        process = Process(list(map(str, command)), self._folder / f"process{self._count}", **options)
        self.callback(process.kill)
        return process

    def beatgraph(self, *arguments, python=sys.executable, **options):
        return self.start(python, "-m", "beatgraph.cli", *arguments, **options)


class Client:
    """An MQTT client that shares no code with beatgraph's."""

    def __init__(self, port, topic=None, prepare=None):
        self.messages, ready = [], threading.Event()
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, f"test{time.monotonic_ns()}", clean_session=False)
        self.paho.on_connect = lambda client, *_: client.subscribe(topic, 1) if topic else ready.set()
        self.paho.on_subscribe = lambda *_: ready.set()
        self.paho.on_message = lambda _client, _data, message: self.messages.append(message)
        self.paho.reconnect_delay_set(0.1, 0.2)
        if prepare:
            prepare(self.paho)
        self.paho.connect("127.0.0.1", port)
        self.paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.paho.loop_start()
        assert ready.wait(30)

    def publish(self, topic, payload, retain=False):
        self.paho.publish(topic, payload, 1, retain).wait_for_publish(30)

    def send(self, device, signal, fs=360, first=0, size=90, t0=None, encode=msgpack.packb):
        for n in range(0, len(signal), size):
            fields = {"fs": fs, "n": first + n, "samples": signal[n : n + size].tolist()}
            self.publish(f"beatgraph/{device}/ecg", encode(fields | ({"t": t0 + (first + n) / fs} if t0 else {})))

    def on(self, topic):
        payloads = [message.payload for message in list(self.messages) if message.topic == topic]
        return [json.loads(payload) if payload[:1] == b"{" else msgpack.unpackb(payload) for payload in payloads]

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


class Mosquitto:
    def __init__(self, folder, config=()):
        folder.mkdir()
        self.port, self._folder, self._clients = free_port(), folder, []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", "max_queued_messages 100000", "persistence true"]
        lines += [
            f"persistence_location {folder}/",
            f"listener {self.port} 127.0.0.1",
            *(config or ["allow_anonymous true"]),
        ]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    @staticmethod
    def program():
        return shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")

    def start(self):
        self.process = Process([self.program(), "-c", "mosquitto.conf"], self._folder / "log")
        until(lambda: is_open(self.port), lambda: self.process.err, 20)
        return self

    def stop(self):
        self.process.popen.terminate()
        self.process.popen.wait()

    def client(self, topic=None, prepare=None):
        self._clients.append(Client(self.port, topic, prepare))
        return self._clients[-1]

    def close(self):
        for client in self._clients:
            client.close()
        self.stop()


class Amqtt(Mosquitto):
    """A broker in Python, of MQTT 3.1.1 only."""

    def start(self):
        config = {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
        serve = f"async def serve(): await amqtt.broker.Broker({config}).start(); await asyncio.Future()"
        code = f"import asyncio, amqtt.broker\n{serve}\nasyncio.run(serve())"
        self.process = Process([sys.executable, "-c", code], self._folder / "log")
        until(lambda: is_open(self.port), lambda: self.process.err)
        return self


class Link:
    """A TCP relay that can be cut and mended, as a network can."""

    def __init__(self, to_port, refusal=lambda first_bytes: None):
        """If `refusal` gives an answer to a connection's first bytes, that is sent, and the connection closed."""
        self._refusal = refusal
        self.port, self._to_port, self._sockets = free_port(), to_port, []
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def mend(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets.append(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()
        return self

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                caller = listener.accept()[0]
                if (answer := self._refusal(caller.recv(99, socket.MSG_PEEK))) is not None:
                    with caller:
                        caller.recv(999)
                        caller.sendall(answer)
                    continue
                ends = caller, socket.create_connection(("127.0.0.1", self._to_port))
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    @staticmethod
    def _copy(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def cut(self):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        self._sockets = []
