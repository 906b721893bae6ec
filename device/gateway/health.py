"""How a gateway is doing, as plain values that can be sent from a cluster's workers and added up."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeVar

from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.retry import NOT_REACHED
from beatgraph.device.source import Source

Answer = TypeVar("Answer")


class SinkHealth(NamedTuple):
    name: str
    works: bool
    refusal: str
    problem: str
    warning: str
    waiting: int


class Health(NamedTuple):
    source_problem: str  # empty if it is up
    sinks: list[SinkHealth]
    standing: list[str]  # any other problems
    states: Counter[str]  # of the streams, if there is a live view
    causes: dict[str, str]  # of the last drop of each kind


class Overview(Protocol):
    """What the monitor shows."""

    def health(self) -> Health: ...

    async def ask(self, question: Callable[..., Answer], *arguments: Any) -> list[Answer]:
        """`question(view, *arguments)` of each live view: one, or in a cluster one for each worker."""


class OwnOverview:
    def __init__(self, source: Source | None, dispatcher: Dispatcher) -> None:
        self._source, self._dispatcher = source, dispatcher

    def health(self) -> Health:
        source, view = self._source, self._dispatcher.view
        sinks = [
            SinkHealth(d.sink.name, d.up and not d.refusal, d.refusal, d.problem, d.warning, d.backlog.size)
            for d in self._dispatcher.deliveries
        ]
        return Health(
            source.problem or NOT_REACHED if source and not source.up else "",
            sinks,
            list(self._dispatcher.metrics.standing.values()),
            Counter(stream.state for stream in (view.streams.values() if view else ())),
            dict(self._dispatcher.metrics.causes),
        )

    async def ask(self, question: Callable[..., Answer], *arguments: Any) -> list[Answer]:
        return [question(self._dispatcher.view, *arguments)]


def _first(problems: Iterable[str]) -> str:
    return next(filter(None, problems), "")


def together(head: Health, workers: list[Health]) -> Health:
    """A sink works if it does for all who write to it."""
    sinks = []
    for own in head.sinks:
        _, works, refusals, problems, warnings, waiting = zip(
            own, *(sink for worker in workers for sink in worker.sinks if sink.name == own.name), strict=True
        )
        sinks.append(
            SinkHealth(own.name, all(works), _first(refusals), _first(problems), _first(warnings), sum(waiting))
        )
    standing = list(dict.fromkeys(problem for each in (head, *workers) for problem in each.standing))
    states = sum((worker.states for worker in workers), Counter[str]())
    causes = {name: cause for each in (head, *workers) for name, cause in each.causes.items()}
    return Health(_first(worker.source_problem for worker in workers), sinks, standing, states, causes)
