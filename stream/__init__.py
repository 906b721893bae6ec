"""Live ECG in, heartbeats out. What this module exports is public, and the rest of this folder is not."""

from beatgraph.stream.detector import Detector, find_beats
from beatgraph.stream.events import Beat, Label, Segment, StateChange, Wave
from beatgraph.stream.graph import Graph
from beatgraph.stream.graph_parts import GraphError
from beatgraph.stream.segmenter import Segmenter
from beatgraph.stream.waves.delineator import Delineator

__all__ = [
    "Beat",
    "Delineator",
    "Detector",
    "Graph",
    "GraphError",
    "Label",
    "Segment",
    "Segmenter",
    "StateChange",
    "Wave",
    "find_beats",
]
