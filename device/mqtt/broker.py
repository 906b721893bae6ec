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
SESSION_S = 86400  # after which a broker forgets a gateway that has not come back, and its queue
_NOT_AUTHORIZED, _NO_RETAIN, _NO_QOS, _NOT_UNDERSTOOD = 135, 154, 155, (128, 129, 130, 132)  # MQTT 5's reason codes
#: By what OpenSSL says.
_ADVICE = {
    "mismatch": "use the name on the broker's certificate in the address, in place of this one",
    "ALERT_CERTIFICATE_EXPIRED": "the broker says that our certificate has expired: see --cert-file",
    "has expired|not yet valid": "check this machine's date, and the dates of the broker's certificate and --ca-file",
    "CERTIFICATE_VERIFY_FAILED": "give the authority that signed the broker's certificate with --ca-file",
    "ALERT_(CERTIFICATE|UNKNOWN_CA|BAD_CERT|HANDSHAKE|DECRYPT)": "the broker must trust our --cert-file",
    "WRONG_VERSION|UNEXPECTED_EOF|EOF occurred": "if this port has no TLS use mqtt://, and otherwise see --cert-file",
    "taken over": "another gateway has the same --name or --client-id; give each its own",
    "ended the connection": "see the broker's log",
    "Not authori[sz]ed|[Bb]ad user": "see --username and --password-file, and --client-id if its rules name one",
}

# Lost connections are reported once, by `Backoff`.
_QUIET = logging.getLogger("beatgraph.aiomqtt")
_QUIET.setLevel(logging.CRITICAL)


def check_topic(topic: str) -> None:
    try:
        aiomqtt.Wildcard(topic)
    except ValueError:
        raise UserError(f"{topic!r} is no MQTT topic: + and # must fill a level, and # must come last") from None


def _address_of(url: str) -> Address:
    return Address.parse(url, 8883 if scheme_of(url) == "mqtts" else 1883)


def _lesser(will: aiomqtt.Will, code: int | None) -> aiomqtt.Will | None:
    """What to try after this refusal. A forbidden will is refused just as a wrong password is."""
    if code == _NOT_AUTHORIZED:
        return replace(will, retain=False) if will.retain else None
    return replace(will, retain=will.retain and code != _NO_RETAIN, qos=will.qos * (code != _NO_QOS))


class Broker:
    def __init__(self, url: str, settings: Settings, default_topic: str) -> None:
        self.address = address = _address_of(url)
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
        self._client_id = settings.client_id
        # Each connection to one broker needs an ID of its own, and the source's comes first.
        urls = [each for each in [settings.source, *dict.fromkeys(settings.to)] if scheme_of(each).startswith("mqtt")]
        here = [each for each in urls if _address_of(each).port == address.port]
        self._rank = len(here) - here[::-1].index(url) if url in here else 1

    def identifier(self, usual: str | None = None, is_source: bool = False, part: str = "") -> str | None:
        """The user's client ID if there is one, or else the `usual`. A `part` sets it apart from the gateway's own."""
        if not self._client_id:
            return usual
        return self._client_id + f"-{self._rank}" * (self._rank > 1 and not is_source) + f"-{part}" * bool(part)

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
            raise ConnectionError(f"{problem}{hint}") from problem

    async def _enter(self, stack: contextlib.AsyncExitStack, keep_session_s: int, options: dict[str, Any]) -> Client:
        versions, self._knows_only_3, will = [3] if self._knows_only_3 else [5, 3], False, options.get("will")
        while True:
            own: dict[str, Any] = options | {"will": will, "timeout": _ANSWER_S if versions[0] == 5 else _TIMEOUT_S}
            try:
                client = Client(self.address.host, self.address.port, versions[0], keep_session_s, **own)
                await stack.enter_async_context(client)
            except (UnansweredError, aiomqtt.MqttCodeError) as problem:
                code = getattr(getattr(problem, "rc", None), "value", None)
                if will and (lesser := _lesser(will, code)) != will:
                    will = lesser
                elif len(versions) > 1 and code in (None, *_NOT_UNDERSTOOD):
                    versions.pop(0)
                else:
                    raise
            else:
                client.timeout, self._knows_only_3 = _TIMEOUT_S, versions[0] == 3  # until that fails too
                client.will = will
                client.retains &= not will or will.retain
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
