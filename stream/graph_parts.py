"""What a graph is made of. `docs/graphs.md` gives the meanings."""

from dataclasses import dataclass, field
from pathlib import Path

UNKNOWN = "UNK"


class GraphError(ValueError):
    """A graph cannot be found, read or used. The message names the place and the problem."""


@dataclass(frozen=True)
class Conditioning:
    highpass_hz: float = 1.0
    lowpass_hz: float = 35.0
    rate_hz: float = 180.0
    fixed_scale: float = 0.0  # if not 0, the swing that counts as 1, in the signal's unit


@dataclass(frozen=True)
class Edge:
    """`direction` and `gap` bound the change in mean (gfpop) or in last value (morph); `penalty` is morph's bias."""

    source: str
    target: str
    direction: str = "any"
    gap: float = 0.0
    penalty: float = 0.0


@dataclass(frozen=True)
class Vertex:
    name: str
    state: str
    min_s: float
    max_s: float
    slope: str = "any"
    slope_per_s: float = 0.0
    shape: str = "any"


@dataclass(frozen=True)
class Parts:
    engine: str
    peak_states: tuple[str, ...]
    edges: tuple[Edge, ...]
    vertices: tuple[Vertex, ...] = ()
    conditioning: Conditioning | None = None
    peak_position: str = "extremum"
    min_rr_s: float = 0.0
    unknown_bias: float = 1e10
    adaptation: float = 0.0
    max_peak_slope_per_s: float = 1e30
    costs: Path | None = None
    name: str = field(default="graph", compare=False)

    @property
    def states(self) -> tuple[str, ...]:
        """The names that edges may use. A morph graph's are its vertices, and UNK."""
        if self.engine == "morph":
            return (*(vertex.name for vertex in self.vertices), *(() if self.costs else (UNKNOWN,)))
        return tuple(dict.fromkeys(name for edge in self.edges for name in (edge.source, edge.target)))

    @property
    def _labels(self) -> tuple[str, ...]:
        """What a segment in each of `states` is called."""
        return (*(vertex.state for vertex in self.vertices), UNKNOWN) if self.vertices else self.states
