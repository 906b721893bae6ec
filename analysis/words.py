"""Times, lengths and shares for people. A time of day names its day, and a length its units, so neither can pass for
the other."""

from beatgraph.device.files.sessions import Session

KINDS = {"N": "normal", "S": "supraventricular", "V": "ventricular", "P": "paced", "Q": "cannot tell"}
EPISODES = {
    "pause": "Pause",
    "slow": "Slow rate",
    "fast": "Fast rate",
    "irregular": "Irregular rhythm",
    "ventricular-run": "Ventricular run",
    "unusable": "Unusable signal",
}
_FRACTIONS = {"a fifth": 1 / 5, "a quarter": 1 / 4, "a third": 1 / 3, "half": 1 / 2, "two thirds": 2 / 3, "all": 1.0}


def length(seconds: float, exactly: bool = False) -> str:
    if seconds < 59.95:
        return f"{seconds:.{int(not exactly)}f} s"
    hours, rest = divmod(int(seconds + 0.05), 3600)
    parts = [f"{hours} h"] * (hours > 0) + [f"{rest // 60:0{1 + (hours > 0)}} min"]
    return " ".join(parts + [f"{rest % 60:02} s"] * (rest % 60 > 0 and (exactly or not hours)))


def moment(session: Session, seconds: float) -> str:
    """The time of day, where the recording has it."""
    date = session.date_at(seconds + 1e-3)
    return f"{date:%a %H:%M:%S}" if date else length(seconds, exactly=True)


def extent(session: Session) -> str:
    first, last, seconds = session.date, session.date_at(session.stop), length(session.stop - session.start)
    if not (first and last):
        return f"{seconds}, from {moment(session, session.start)} to {moment(session, session.stop)} of the recording"
    day = f"{last:%a} {last.day} {last:%b} " * (last.date() != first.date())
    return f"{first:%a} {first.day} {first:%b %Y %H:%M:%S} to {day}{last:%H:%M:%S} {last:%Z}".strip() + f", {seconds}"


def share(value: float) -> str:
    name = min(_FRACTIONS, key=lambda name: abs(_FRACTIONS[name] - value))
    return name if abs(_FRACTIONS[name] - value) < 0.02 + 0.04 * (name == "a third") else f"{value:.0%}"
