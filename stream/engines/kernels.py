"""Which kernels a `Detector` calls, so that their compile can be followed."""

from typing import Any

from beatgraph.kernels import condition, gfpop, morph, peaks
from beatgraph.kernels.jit import share_compiled
from beatgraph.kernels.kinds.classify import classify
from beatgraph.kernels.leads import fuse
from beatgraph.kernels.learned import detect
from beatgraph.kernels.trust.verdicts import judge
from beatgraph.stream.graph import Graph

__all__ = ["kernels_of", "share_compiled"]


def kernels_of(graph: Graph, n_leads: int) -> list[Any]:
    if graph.costs:
        return [fuse.advance if n_leads > 1 else detect.advance, judge, classify]
    solver = gfpop.advance if graph.engine == "gfpop" else morph.advance
    return [peaks.keep_samples, solver, peaks.find_peaks, *[condition.condition] * bool(graph.conditioning)]
