"""Hands what the pipelines make to the live view and to every sink, and tells when the sinks need time."""

from beatgraph.device import limits
from beatgraph.device.gateway.delivery.sender import Delivery
from beatgraph.device.gateway.live import LiveView
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.pipeline.jobs import Outcome
from beatgraph.device.sink import EXTRAS


class Dispatcher:
    def __init__(self, deliveries: list[Delivery], metrics: Metrics, view: LiveView | None) -> None:
        self.deliveries, self.metrics, self.view = deliveries, metrics, view
        self.gap_advice = ""
        self.n_events = 0

    def route(self, outcome: Outcome, served: frozenset[str] = frozenset()) -> None:
        """Hand it on, but not to the sinks that were `served` with it before a restart."""
        if outcome.rejected:
            self.metrics.problem("rejected", outcome.origin, outcome.rejected)
        if outcome.counts:
            missing_s = outcome.counts.pop("missing_s")
            self.metrics.counts.update(outcome.counts)  # type: ignore[arg-type, unused-ignore]
            if outcome.counts["late"]:
                self.metrics.problem("late", outcome.origin, "dropped packets whose place or time cannot be told", 0)
            if missing_s and self.gap_advice:
                self.metrics.problem("gaps", outcome.origin, f"a gap of {missing_s:.1f} s; {self.gap_advice}", 0)
        for event in outcome.events:
            if self.view:
                self.view.see(event)
            self.metrics.counts["beats"] += (kind := event.type) == "beat"
            for delivery in self.deliveries:
                if (kind not in EXTRAS or kind in delivery.sink.extras) and delivery.sink.name not in served:
                    self.n_events += 1
                    delivery.put(event)

    async def passed(self, even_stalled: bool = False) -> None:
        """Wait until the events so far have left memory, for every sink that has not stalled."""
        waited_for = [each for each in self.deliveries if even_stalled or not each.stalled]
        for delivery, n_put in [(each, each.backlog.n_put) for each in waited_for]:
            await delivery.has_passed(n_put)

    def is_fuller_than(self, share: float, hurried: bool = False) -> bool:
        """Of some sink's queue. A sink that has stalled is not waited for, unless nobody else wants the events."""
        full, most = [], share * limits.QUEUED_EVENTS
        for each in self.deliveries:
            if each.backlog.in_memory > most:
                full.append(each)
        if not full:
            return False
        others_wait = hurried or self.view or len(full) < len(self.deliveries)
        return any(not (each.stalled and others_wait) for each in full)
