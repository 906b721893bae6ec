"""What every trainer is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from beatgraph.device.errors import UserError
from beatgraph.device.simulator import recording
from beatgraph.learn.databases import Case
from beatgraph.learn.timings import Timing
from beatgraph.stream import Graph, find_beats
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights


@dataclass(frozen=True)
class Course:
    cases: list[Case]
    noises: list[Case]
    timings: list[Timing]
    seed: int
    rounds: int
    on_round: Callable[[float], None]  # is given the loss
    costs: Path  # the detector's weights, beside which are the other parts that this one is to run with
    start: Path | None  # this part's weights to go on from

    @property
    def graph(self) -> Graph:
        return replace(Graph.load("default"), costs=self.costs)

    def check_detector(self) -> None:
        """Examples are gathered from its beats, which could otherwise take for ever."""
        if len(find_beats(recording(250, 60), 250, self.graph)) < 30:
            raise UserError(f"{self.costs} finds few beats even in a clean ECG; train `beats` for more rounds first")

    def trained(self) -> dict[str, Array]:
        """The layers of the start. One of zeros is one that it had not."""
        return {name: layer for name, layer in weights.read(self.start).items() if layer.any()} if self.start else {}

    def first(self, untrained: dict[str, Array]) -> dict[str, Array]:
        return untrained | self.trained()

    def halfway_back(self, fitted: dict[str, Array]) -> dict[str, Array]:
        """To a whole start. A short run forgets some of what a long one learned of noise; this keeps much of both."""
        start = self.trained()
        return {name: (fitted[name] + start[name]) / 2 for name in fitted} if start.keys() == fitted.keys() else fitted

    def n_gathered(self, done: int, each_round: int) -> int:
        """The first steps would fit a trained network to too few examples."""
        return each_round * (6 if self.start and not done else 1)
