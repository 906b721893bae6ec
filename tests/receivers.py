"""An HL7 receiver, built on the `hl7` package."""

import contextlib
import socket
import threading

import hl7

from beatgraph.device.hl7.mllp import frame


@contextlib.contextmanager
def answering(answer_for, closes=False):
    """Gives its address. If it `closes`, it hangs up after each answer."""

    def serve(server):
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    while data := connection.recv(9999):
                        answer = answer_for(hl7.parse(data.strip(b"\x0b\x1c\r").decode()))
                        connection.sendall(frame(answer.encode()))
                        if closes:
                            break

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        yield f"hl7://127.0.0.1:{server.getsockname()[1]}"


@contextlib.contextmanager
def receiver(error_for):
    """It rejects each message for which `error_for` gives a segment, and keeps the others."""
    taken = []

    def answer_for(message):
        error = error_for(message)
        taken.extend([message] * (not error))
        return str(message.create_ack("AR" if error else "AA")).rstrip("\r") + f"\r{error or ''}"

    with answering(answer_for) as url:
        yield url, taken
