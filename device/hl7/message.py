"""Reading and writing HL7 v2 messages.

Fields are split only when asked for. A general parser makes an object of every sample of every lead, which for a
ward costs more than all the rest. No error quotes a message: any part of one could be a patient's name.
"""

import re
import time
import uuid
from datetime import UTC, datetime, timedelta, timezone

from beatgraph.device.errors import BadInputError

_USUAL_MARKS = "|^~\\&"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)  # Windows makes no date of a timestamp before it
_ESCAPES = "FSRET"  # in the order of the marks
# Some monitors leave out the point before the fraction.
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(?:\.?(\d{1,9}))?(?:([+-])(\d\d):?(\d\d)|(Z))?")
_TO_ESCAPE = {ord(mark): f"\\{code}\\" for mark, code in zip(_USUAL_MARKS, _ESCAPES, strict=True)} | {
    code: f"\\X{code:02X}\\" for code in range(32)
}


def escape(text: str) -> str:
    return text.translate(_TO_ESCAPE)


def parse_time(text: str) -> float | None:
    """Unix time; without an offset it is taken as this machine's local time. None unless it has seconds."""
    found = _TIME.fullmatch(text.strip())
    if not found:
        return None
    *parts, fraction, sign, hours, minutes, utc = found.groups()
    try:
        zone = timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes))) if sign else utc and UTC
        return datetime(*map(int, parts), tzinfo=zone).timestamp() + float(f"0.{fraction or 0}")  # type: ignore[misc, arg-type]
    except (ValueError, OverflowError, OSError):
        return None


def format_time(unix_s: float) -> str:
    return (_EPOCH + timedelta(seconds=round(unix_s, 4) + 1e-6)).strftime("%Y%m%d%H%M%S.%f")[:-2] + "+0000"


class Message:
    def __init__(self, content: bytes) -> None:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("latin-1")
        text = text.lstrip()
        self.marks = text[3:8]
        if (
            not text.startswith("MSH")
            or len(set(self.marks)) < 5
            or any(c.isalnum() or c in "\r\n" for c in self.marks)
        ):
            raise BadInputError("the message does not start with an MSH segment")
        self.segments = [line.split(self.marks[0]) for line in re.split(r"[\r\n]+", text) if line]
        self.segments[0].insert(1, self.marks[0])  # the separator counts as MSH-1

    def get(self, name: str, number: int) -> str:
        """A field, still escaped, of the first such segment."""
        return field(next((segment for segment in self.segments if segment[0] == name), []), number)

    def components(self, text: str) -> list[str]:
        """Those of the field's first repetition, unescaped."""
        mark = re.escape(self.marks[3])
        parts = text.partition(self.marks[2])[0].split(self.marks[1])
        return [
            re.sub(f"{mark}([{_ESCAPES}]){mark}", lambda code: self.marks[_ESCAPES.index(code[1])], part)
            for part in parts
        ]


def field(segment: list[str], number: int) -> str:
    return segment[number] if number < len(segment) else ""


def compose(kind: str, control_id: str, unix_s: float, *segments: str, profile: str = "", sender: str = "") -> bytes:
    """IHE's profiles ask for an accept acknowledgement, and no other."""
    ending = f"AL|NE||UNICODE UTF-8|||{profile}" if profile else "|||UNICODE UTF-8"
    header = f"MSH|^~\\&|beatgraph|{escape(sender)}|||{format_time(unix_s)}||{kind}|{control_id}|P|2.6|||{ending}"
    return "\r".join([header, *segments, ""]).encode(errors="replace")


def acknowledgement(message: Message | None, problem: str | None = None) -> bytes | None:
    """The answer that MSH-15 and MSH-16 ask for, if any. When they ask for both, it is the accept acknowledgement."""
    if message is None:
        return compose("ACK", uuid.uuid4().hex[:20], time.time(), f"MSA|AR||{escape(problem or '')}")
    wanted = ("AL", "ER" if problem else "SU")
    accept, application = message.get("MSH", 15), message.get("MSH", 16)
    kind = message.components(message.get("MSH", 9))
    if kind[0] == "ACK" or ((accept or application) and accept not in wanted and application not in wanted):
        return None
    bar, caret = message.marks[0], message.marks[1]
    sender = [message.get("MSH", number) for number in range(13)]
    header = ["MSH", sender[2], sender[5] or "beatgraph", sender[6], sender[3], sender[4], format_time(time.time()), ""]
    header += [
        caret.join(["ACK", escape(field(kind, 1)), "ACK"]),
        uuid.uuid4().hex[:20],
        sender[11] or "P",
        sender[12] or "2.6",
    ]
    code = ("C" if accept in wanted else "A") + ("E" if problem else "A")
    answer = ["MSA", code, sender[10], *([escape(problem[:80])] if problem else [])]
    return f"{bar.join(header)}\r{bar.join(answer)}\r".encode()
