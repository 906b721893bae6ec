"""From a topic to its stream's name, and back."""

import functools
import itertools
import re

ECG_TOPIC, BEATS_TOPIC = "beatgraph/+/ecg", "beatgraph/+/beats"
#: The last level of the topic for each type of event.
EVENT_LEVELS = {"beat": "beats", "status": "status", "wave": "waves", "label": "labels"}
EVENT_LEVELS |= {"episode": "episodes", "summary": "summary"}


def topic_level(stream: str) -> str:
    """A stream's name as one level of a topic: no name can add a level or a wildcard, or upset the broker."""
    return "".join(
        c if c.isprintable() and c not in "/+#" else "".join(f"%{byte:02X}" for byte in c.encode(errors="replace"))
        for c in stream
    )


@functools.lru_cache(maxsize=8192)
def topic_for(pattern: str, stream: str) -> str:
    topic = pattern.replace("+", topic_level(stream))
    return re.sub(r"^\$", "%24", topic) if pattern.startswith("+") else topic


def without_group(pattern: str) -> str:
    """The filter of a shared subscription; any other stays as it is."""
    return re.sub(r"^\$(share/[^/]+|queue)/", "", pattern)


def stream_of(topic: str, pattern: str) -> str:
    """What the wildcards matched; without any, the whole topic."""
    levels, wanted = topic.split("/"), without_group(pattern).split("/")
    if len(levels) == 3 and levels[::2] == ECG_TOPIC.split("/")[::2] and levels[1]:
        return levels[1]
    matched = [level for level, mask in zip(levels, wanted, strict=False) if mask == "+"]
    return "/".join(matched + (levels[len(wanted) - 1 :] if wanted[-1] == "#" else [])) or topic


def overlap(one: str, other: str) -> bool:
    """Whether some topic fits both filters."""
    for a, b in itertools.zip_longest(one.split("/"), other.split("/")):
        if "#" in (a, b):
            return True
        if a is None or b is None or (a != b and "+" not in (a, b)):
            return False
    return True


def covers(whole: str, part: str) -> bool:
    """Whether every topic that fits `part` fits `whole`."""
    for a, b in itertools.zip_longest(whole.split("/"), part.split("/")):
        if a == "#":
            return True
        if b in (None, "#") or a not in (b, "+"):
            return False
    return True
