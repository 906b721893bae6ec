"""Signed samples that a logger saved as unsigned, so that each small negative one is huge."""

import logging
from collections.abc import Iterator

import numpy as np

from beatgraph.device.packet import Chunk
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_FEWEST_SAMPLES, _LEAST_SHARE, _FEWEST_LEVELS = 200, 0.02, 8


def _bits(samples: Array) -> int:
    """Of the type, if the values crowd at both ends of its range and leave its middle empty; else 0."""
    values = samples[np.isfinite(samples)]
    if len(values) < _FEWEST_SAMPLES or values.min() < 0 or (values % 1).any():
        return 0
    for bits in (16, 24, 32):
        shares = (
            np.bincount((values // 2 ** (bits - 2)).astype(int), minlength=4) / len(values)
            if values.max() < 2**bits
            else [0]
        )
        if len(shares) == 4 and min(shares[0], shares[3]) > _LEAST_SHARE and not shares[1] + shares[2]:
            wraps = (np.abs(np.diff(values)) > 2 ** (bits - 1)).sum()
            return bits * (wraps > 3 and len(np.unique(values[values > 2 ** (bits - 1)])) > _FEWEST_LEVELS)
    return 0


def signed(chunks: Iterator[Chunk], place: str) -> Iterator[Chunk]:
    bits = None
    for chunk in chunks:
        if bits is None and (bits := _bits(chunk.samples)):
            log.warning("%s: signed values seem to have been saved as unsigned, in %d bits; undoing that", place, bits)
        if bits:
            chunk.samples = chunk.samples - 2.0**bits * (chunk.samples >= 2 ** (bits - 1))
        yield chunk
