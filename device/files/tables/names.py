"""What the name of a column says of it."""

import re

TIME_NAME = re.compile(
    r"time|zeit|temps|tiempo|tempo|elapsed|stamp|date|millis|micros|sec|^(t|ts|[mnuµ]?s)($|[\s_\[(])", re.IGNORECASE
)
COUNT_NAME = re.compile(r"^(sample|index|idx|row|n|nr|no|id|count|counter|seq|#|unnamed)(?![a-z])", re.IGNORECASE)
# These are matched against the whole of a bare name.
NO_SIGNAL = re.compile(r"(hr|bpm|heart.?rate|(r.?)?peaks?)([ _-]?(intervals?|ms|s|bpm))*\s*([\[(].*)?|.*\(#\)")
TYPE_NAME = re.compile(r"(data.?|row.?|record.?)?(type|sensor|channel|signal)(.?(name|type))?")
_WHICH = r"[ _.-]*(id|identifier|name|no|nr|num|number|nummer|code|label|address|#)?\.?"
SUBJECT_NAME = re.compile(
    r"(stream|subj(ect)?|participant|person|patient|user|athlete|player|volunteer|animal|horse|dog|client"
    rf"|proband(in)?|teilnehmer(in)?|versuchsperson|sujet|sujeto|participante|paciente){_WHICH}"
)
LOOSE_SUBJECT_NAME = re.compile(rf"[ps]?id|name|(sub|case|vp|ppt){_WHICH}")
#: Where the rows came from. In a table that names no subject, each source may be another person.
SOURCE_NAME = re.compile(rf"(device|strap|mac|record(ing)?|file){_WHICH}|__index_level_0__")
#: Parts of one person's recording, each of which may count its time anew.
PART_NAME = re.compile(r"condition|bedingung|phase|stage|task|trial|block|lap|segment|session|activity|event|marker")
_INTERVALS = re.compile(
    r"(r[- _]?(to[- _]?)?r|n-?n|p-?p|ibi|inter[- _]?beat|beat[- _]to[- _]beat|heart[- _]?period|(time )?between beats)"
    r"i?s?([ _.-]*(intervall?e?s?|values?|raw|samples|ticks|in|m?s|m?secs?|(milli)?seconds|\d+))*\s*([\[(/].*)?"
    r"|intervals?[ _]*([\[(].*|m?s)?"
)
_UNITS = {
    r"ns|nano\w*": 1e-9,
    r"[uµμ\ufffd]s|usec|micro\w*": 1e-6,
    r"ms|msec\w*|milli\w*": 1e-3,
    r"s|secs?|seconds?|sekunden": 1.0,
    r"cs|centisec\w*": 1e-2,
    r"min|minute[sn]?": 60.0,
    r"h|hrs|hours?|std|stunden?": 3600.0,
}
_TICKS = re.compile(r"(?:\b(?:1|s|sec)\s*/\s*|[ _](?=1024))([1-9]\d{1,5})(?!\d)")


def bare(name: str) -> str:
    return name.strip(" \"'").lower()


def names_intervals(name: str) -> bool:
    return bool(_INTERVALS.fullmatch(bare(name)))


def may_name_people(name: str) -> bool:
    return any(form.fullmatch(bare(name)) for form in (SUBJECT_NAME, LOOSE_SUBJECT_NAME, SOURCE_NAME))


def counts_samples(name: str) -> bool:
    """Whether a name states a unit whose length only a rate can give, as `RR (samples)` does."""
    return bool(re.search(r"(?<![a-z])(samples?|ticks?|frames|counts)(?![a-z])", bare(name))) and not unit_of(name)


def unit_of(name: str) -> float | None:
    """Give the seconds for each unit that a name states, as in `time (ms)` or `RR [1/1024 s]`."""
    if ticks := _TICKS.search(name):
        return 1 / int(ticks[1])
    words = re.split(r"[^\w\ufffd]+|_", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())
    return next((seconds for form, seconds in _UNITS.items() if any(re.fullmatch(form, w) for w in words)), None)
