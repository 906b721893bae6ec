"""An HL7 receiver, built on the `hl7` package."""

import contextlib
import socket
import threading

import hl7

from beatgraph.device.hl7.mllp import frame


@contextlib.contextmanager
def receiver(error_for):
    """It rejects each message for which `error_for` gives a segment, and keeps the others."""
    taken = []

    def serve(server):
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    while data := connection.recv(9999):
                        error = error_for(message := hl7.parse(data.strip(b"\x0b\x1c\r").decode()))
                        taken.extend([message] * (not error))
                        answer = str(message.create_ack("AR" if error else "AA")).rstrip("\r") + f"\r{error or ''}"
                        connection.sendall(frame(answer.encode()))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        yield f"hl7://127.0.0.1:{server.getsockname()[1]}", taken
