"""Live ECG in, heartbeats out. What this module exports is beatgraph's whole public Python API."""

from beatgraph.stream.detector import Detector, find_beats
from beatgraph.stream.events import Beat, Segment, StateChange
from beatgraph.stream.graph import Graph, GraphError
from beatgraph.stream.segmenter import Segmenter

__all__ = ["Beat", "Detector", "Graph", "GraphError", "Segment", "Segmenter", "StateChange", "find_beats"]
