"""Times, lengths and shares for people. A time of day names its day, and a length its units, so neither can pass for
the other."""

import math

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
_COUNTED = {
    "pause": "pause{}",
    "slow": "slow spell{}",
    "fast": "fast spell{}",
    "irregular": "irregular spell{}",
    "ventricular-run": "ventricular run{}",
    "unusable": "unusable spell{}",
}
_FRACTIONS = {"a fifth": 1 / 5, "a quarter": 1 / 4, "a third": 1 / 3, "half": 1 / 2, "two thirds": 2 / 3, "all": 1.0}


def number(value: float, decimals: int = 1) -> str:
    """A dash if it is withheld."""
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"


def percent(value: float) -> str:
    """A share of beats. One beat in a night must not read as none."""
    return "<0.1" if 0 < value < 0.05 else number(value, 1 if value else 0)


def how_often(n: int, total: int) -> str:
    """How many of the beats these are, in words that neither reassure nor alarm."""
    if not n:
        return "none was found"
    if n < 3:
        return f"{n} among {total} beats"
    if 10 * n > 4 * total:
        return f"about {round(10 * n / total)} beats in 10"
    return f"about 1 beat in {round(float(f'{total / n:.2g}'))}"


def episodes_by_kind(counts: dict[str, int]) -> str:
    """Such as `2 pauses, 1 ventricular run`."""
    return ", ".join(f"{n} {_COUNTED[kind].format('' if n == 1 else 's')}" for kind, n in counts.items() if n)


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
