"""The learned engine for several leads: a stream for each, and a last one for the path that they share."""

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.leads import fuse
from beatgraph.kernels.leads.state import LEADS_MODEL, PANEL
from beatgraph.kernels.learned.detect import MOST_ROWS
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.graph import Graph


class LeadsEngine(LearnedEngine):
    _SCRATCH_ROWS = MOST_ROWS

    def __init__(
        self,
        graph: Graph,
        fs: float,
        delay: int,
        n_leads: int,
        model: Array | None = None,
        pooling: Array | None = None,
    ) -> None:
        assert graph.costs
        super().__init__(graph, fs, delay, model, n_leads + 1)
        self._pooling = weights.load(weights.beside(graph.costs, "leads"), LEADS_MODEL) if pooling is None else pooling
        self.raw, self.paths = np.tile(self.raw, (n_leads, 1)), np.tile(self.paths, (n_leads + 1, 1))
        self.panel = np.zeros(1, PANEL)

    def arrays(self, sized_as: dict[str, Array] | None = None) -> dict[str, Array]:
        return super().arrays() | {"panel": self.panel}

    def _call(self, samples: Array, rows: Array, final: bool) -> int:
        models, by_lead = (self.model, self._pooling), samples.T.copy()
        return fuse.advance(self.stream, self.panel, *models, self.raw, self.paths, rows, self.trace, by_lead, final)
