"""Reaching a broker."""

import contextlib
import logging
import re
import socket
import ssl
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

import aiomqtt

from beatgraph.device.address import Address, scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.mqtt.client import Client, UnansweredError
from beatgraph.device.settings import Settings, secret

log = logging.getLogger(__name__)
_KEEPALIVE_S, _TIMEOUT_S, _ANSWER_S = 10, 10, 4
_NO_RETAIN, _NO_QOS, _NOT_UNDERSTOOD = 154, 155, (128, 129, 130, 132)  # MQTT 5's reason codes
#: By what OpenSSL says.
_ADVICE = {
    "mismatch": "use the name on the broker's certificate in the address, in place of this one",
    "ALERT_CERTIFICATE_EXPIRED": "the broker says that our certificate has expired: see --cert-file",
    "has expired|not yet valid": "check this machine's date, and the dates of the broker's certificate and --ca-file",
    "CERTIFICATE_VERIFY_FAILED": "give the authority that signed the broker's certificate with --ca-file",
    "ALERT_(CERTIFICATE|UNKNOWN_CA|BAD_CERT|HANDSHAKE|DECRYPT)": "the broker must trust our --cert-file",
    "WRONG_VERSION|UNEXPECTED_EOF|EOF occurred": "if this port has no TLS use mqtt://, and otherwise see --cert-file",
    "taken over": "another gateway has the same --name; give each its own",
    "ended the connection": "see the broker's log",
    "Not authori[sz]ed|[Bb]ad user": "see --username and --password-file",
}

# Lost connections are reported once, by `Backoff`.
_QUIET = logging.getLogger("beatgraph.aiomqtt")
_QUIET.setLevel(logging.CRITICAL)


def check_topic(topic: str) -> None:
    try:
        aiomqtt.Wildcard(topic)
    except ValueError:
        raise UserError(f"{topic!r} is no MQTT topic: + and # must fill a level, and # must come last") from None


class Broker:
    def __init__(self, url: str, settings: Settings, default_topic: str) -> None:
        self.address = address = Address.parse(url, 8883 if scheme_of(url) == "mqtts" else 1883)
        self.topic = address.path or default_topic
        check_topic(self.topic)
        if address.password:
            log.warning("%s: other users can see a password in a command line; prefer --password-file", address)
        self._login = {
            "username": address.username or settings.username,
            "password": address.password or secret(settings.password_file, "BEATGRAPH_MQTT_PASSWORD"),
        }
        if settings.password_file and not self._login["username"]:
            raise UserError("--password-file needs --username")
        self._tls = _tls(settings) if address.scheme == "mqtts" else None
        self._knows_only_3 = False
        self._lacks_certificate = self._tls is not None and not settings.cert_file

    def for_publishing(self) -> "Broker":
        if "#" in self.topic:
            raise UserError(f"cannot publish to {self.topic!r}; a + there stands for the stream's name, but # cannot")
        return self

    @contextlib.asynccontextmanager
    async def connect(self, keep_session_s: int = 0, **options: Any) -> AsyncIterator[Client]:
        """With MQTT 5, or else 3.1.1. Whatever fails, there or in the block, is a ConnectionError that says why."""
        options |= {"tls_context": self._tls, "keepalive": _KEEPALIVE_S, "timeout": _TIMEOUT_S, "logger": _QUIET}
        options |= {"socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)], **self._login}
        try:
            async with contextlib.AsyncExitStack() as stack:
                yield await self._enter(stack, keep_session_s, options)
        except aiomqtt.MqttError as problem:
            # Under TLS 1.3, a broker that wants a client certificate and gets none just hangs up.
            unanswered = self._lacks_certificate and (
                isinstance(problem, UnansweredError) or "Operation timed out" in str(problem)
            )
            hint = "; if the broker wants a client certificate, give --cert-file" * unanswered
            hint = next((f"; {advice}" for sign, advice in _ADVICE.items() if re.search(sign, str(problem))), hint)
            if not self._tls and self.address.port == 8883:
                hint = "; port 8883 is usually TLS, which needs mqtts://"
            raise ConnectionError(f"{problem}{hint}") from None

    async def _enter(self, stack: contextlib.AsyncExitStack, keep_session_s: int, options: dict[str, Any]) -> Client:
        place, knows_only_3, self._knows_only_3 = (self.address.host, self.address.port), self._knows_only_3, False
        try:
            if not knows_only_3:
                briefly: dict[str, Any] = options | {"timeout": _ANSWER_S}
                client = Client(*place, 5, keep_session_s, **briefly)
                await stack.enter_async_context(client)
                client.timeout = _TIMEOUT_S
                return client
        except (UnansweredError, aiomqtt.MqttCodeError) as problem:
            code = getattr(getattr(problem, "rc", None), "value", None)
            if will := options.get("will"):
                lesser = replace(will, retain=will.retain and code != _NO_RETAIN, qos=will.qos * (code != _NO_QOS))
                if lesser != will:
                    return await self._enter(stack, keep_session_s, options | {"will": lesser})
            if code not in (None, *_NOT_UNDERSTOOD):
                raise
        client = await stack.enter_async_context(Client(*place, 3, keep_session_s, **options))
        self._knows_only_3 = True  # until that fails too
        return client


def _tls(settings: Settings) -> ssl.SSLContext:
    """Always verifies the broker's certificate and name."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as problem:
        raise UserError(f"--ca-file {settings.ca_file}: {problem.strerror}") from None
    if settings.key_file and not settings.cert_file:
        raise UserError("--key-file needs --cert-file")
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, secret(None, "BEATGRAPH_KEY_PASSWORD") or "")
        except OSError as problem:
            raise UserError(
                f"--cert-file {settings.cert_file} and its key: {problem.strerror}; "
                "see --key-file and BEATGRAPH_KEY_PASSWORD"
            ) from None
    return context
