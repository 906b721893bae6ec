"""What comes out of a stream. Every index counts samples from the first one pushed."""

from dataclasses import dataclass
from typing import Literal

SignalState = Literal["good", "noisy", "absent"]
Rhythm = Literal["regular", "irregular"]
#: Normal, supraventricular, ventricular, paced, or cannot tell.
Kind = Literal["N", "S", "V", "P", "Q"]


@dataclass(frozen=True, slots=True)
class Beat:
    sample: int  #: the R peak
    decided_at: int  #: the newest sample that the decision used
    rr: float | None  #: seconds since the last beat; None at the start, after a gap, and if it is unlikely to be true
    confidence: float  #: 0 to 1
    position: float  #: `sample` with its fraction
    path: str  #: the peak state that the beat went through
    heart_rate: float | None = None  #: bpm; None while it cannot be trusted
    rhythm: Rhythm | None = None  #: None while it cannot be told


@dataclass(frozen=True, slots=True)
class Label:
    sample: int  #: its beat's
    kind: Kind
    nn: float | None  #: seconds since the last beat, if that is a true normal-to-normal interval
    confidence: float
    decided_at: int


@dataclass(frozen=True, slots=True)
class Segment:
    start: int
    end: int  #: exclusive
    state: str
    mean: float  #: of the conditioned signal, if the graph asks for one


@dataclass(frozen=True, slots=True)
class StateChange:
    sample: int
    state: SignalState


@dataclass(frozen=True, slots=True)
class Wave:
    kind: Literal["P", "QRS", "T"]
    onset: int
    peak: int
    offset: int  #: inclusive
    decided_at: int
