"""`--record lsl://`: each stream's raw ECG as an outlet, so that a strap reaches a lab's recorder."""

import math
from collections.abc import Sequence

from beatgraph.device.lsl.library import stream_name
from beatgraph.device.lsl.sink import Outlets
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event


class Sink(Outlets):
    extras: Sequence[str] = ("trace",)

    def __init__(self, url: str, settings: Settings) -> None:
        super().__init__(stream_name(url) or "beatgraph", settings)
        self.name += " (ECG)"

    def take(self, event: Event, stamp: float) -> None:
        if event.type == "trace":
            samples, fs = event.fields["samples"], event.fields["fs"]
            n_leads = math.prod(samples.shape[1:])
            channels = {f"ECG {i + 1}" if n_leads > 1 else "ECG": "" for i in range(n_leads)}
            if outlet := self.outlet_of(event.fields["stream"], "ECG", channels, fs):
                outlet.push_chunk(samples.reshape(-1, n_leads).copy(), stamp + (len(samples) - 1) / fs)
