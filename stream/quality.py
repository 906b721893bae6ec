"""Whether a signal is good, noisy or absent, judged from its beats."""

from collections import deque
from typing import Any

from beatgraph.stream.events import SignalState, StateChange

#: Longer than any beat-to-beat interval at 30 bpm, with room for an early beat's pause.
ABSENT_AFTER_S = 3.0
_MOST_UNREAD = 1024
_WEIGHT = 0.25  # of the newest beat in the running doubt
# A beat raises doubt by how unsure it is, and by the signal around it beyond this share of its size (in roots).
_USUAL_CLUTTER, _USUAL_CLUTTER_WHEN_FAST = 0.44, 0.64
_NOISY_ABOVE, _GOOD_BELOW = 0.14, 0.06


class Quality:
    def __init__(self, fs: float) -> None:
        self.state: SignalState = "absent"
        self.changes: deque[StateChange] = deque(maxlen=_MOST_UNREAD)
        self._patience = round(ABSENT_AFTER_S * fs)
        #: The sample at which the signal is absent, unless a beat is decided first. Infinite once it has been said.
        self.absent_at: float = self._patience
        self.doubt = 0.0

    def pass_time(self, newest: int) -> None:
        if newest >= self.absent_at:
            self._become("absent", int(self.absent_at))
            self.absent_at = float("inf")

    def take_beat(self, decided_at: int, confidence: float, clutter: float, fast: bool) -> None:
        """At a `fast` rate the signal around a beat is mostly other beats, which is no clutter."""
        self.pass_time(decided_at - 1)
        excess = clutter - (_USUAL_CLUTTER_WHEN_FAST if fast else _USUAL_CLUTTER)
        doubt = min(1 - confidence + 2 * max(excess, 0.0), 0.5)
        # The first beat has no past to be compared with, so only its own confidence counts.
        self.doubt = (1 - confidence) / 2 if self.state == "absent" else self.doubt + _WEIGHT * (doubt - self.doubt)
        noisy = self.doubt > (_GOOD_BELOW if self.state == "noisy" else _NOISY_ABOVE)
        state: SignalState = "noisy" if noisy else "good"
        if state != self.state:
            self._become(state, decided_at)
        self.absent_at = decided_at + self._patience

    def save(self) -> dict[str, Any]:
        changes = [(change.sample, change.state) for change in self.changes]
        return {"state": self.state, "absent_at": self.absent_at, "doubt": self.doubt, "changes": changes}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state, self.absent_at, self.doubt = saved["state"], saved["absent_at"], saved["doubt"]
        self.changes.extend(StateChange(*change) for change in saved["changes"])

    def _become(self, state: SignalState, sample: int) -> None:
        self.state = state
        self.changes.append(StateChange(sample, state))
