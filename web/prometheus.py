"""What `/metrics` says: the gateway's counts, and each stream's figures. A withheld figure has no sample."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from beatgraph.device.errors import printable
from beatgraph.device.gateway.health import Overview
from beatgraph.device.gateway.metrics import MEANINGS, Metrics
from beatgraph.web import feed
from beatgraph.web.roll import Roll

_STATES = ("starting", "good", "noisy", "absent", "silent")
#: Each figure's name there, what it is, and the factor to Prometheus' units.
_GAUGES = {
    "heart_rate": ("heart_rate_bpm", "Over the last eight intervals", 1),
    "rmssd": ("rmssd_seconds", "Of the last summary", 1e-3),
    "dfa_a1": ("dfa_alpha1", "Of the last summary", 1),
    "battery": ("battery_ratio", "Of the device", 1e-2),
}
_GONE = dict.fromkeys([*_GAUGES, "rhythm"]) | {"state": "silent"}


class Exporter:
    def __init__(self, overview: Overview, metrics: Metrics, roll: Roll) -> None:
        self._overview, self._metrics, self._streams = overview, metrics, dict[str, dict[str, Any]]()
        self._roll, self._n_gone = roll, 0
        self._registry = CollectorRegistry()
        self._registry.register(self)  # type: ignore[arg-type, unused-ignore]
        ProcessCollector(registry=self._registry)

    async def text(self) -> bytes:
        answers = await self._overview.ask(feed.gauges)
        streams = {name: figures for each in answers for name, figures in each.items()}
        gone = dict.fromkeys(self._roll.missing_from(streams), _GONE)
        self._streams = {printable(name, 200): figures for name, figures in (streams | gone).items()}
        self._n_gone = len(gone)
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        for name, meaning in MEANINGS.items():
            yield CounterMetricFamily(f"beatgraph_{name}", meaning, self._metrics.counts[name])
        source_problem, sinks, _, states, _causes = self._overview.health()
        yield GaugeMetricFamily("beatgraph_source_up", "Whether the source is reached", int(not source_problem))
        streams = GaugeMetricFamily("beatgraph_streams", "Streams in each state", labels=["state"])
        for state in _STATES:
            streams.add_metric([state], states[state] + self._n_gone * (state == "silent"))
        up = GaugeMetricFamily("beatgraph_sink_up", "Whether the sink takes events", labels=["number", "sink"])
        waiting = GaugeMetricFamily("beatgraph_events_waiting", "In memory and in the spool", labels=["number", "sink"])
        for number, sink in enumerate(sinks):
            up.add_metric([str(number), sink.name], int(sink.works))
            waiting.add_metric([str(number), sink.name], sink.waiting)
        yield from (streams, up, waiting, *self._of_streams())

    def _of_streams(self) -> Iterator[Metric]:
        for key, (name, meaning, factor) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"beatgraph_stream_{name}", meaning, labels=["stream"])
            for stream, figures in self._streams.items():
                if figures[key] is not None:
                    gauge.add_metric([stream], round(factor * figures[key], 6))
            yield gauge
        for key, values in (("state", _STATES), ("rhythm", ("regular", "irregular"))):
            gauge = GaugeMetricFamily(f"beatgraph_stream_{key}", f"One for its {key}", labels=["stream", key])
            for stream, figures in self._streams.items():
                for value in values:
                    gauge.add_metric([stream, value], int(figures[key] == value))
            yield gauge
