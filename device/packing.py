"""Samples as few bytes, and back to the last bit.

An ADC has few levels, however its sender scales or rounds them. So each lead is stored as the levels that occur, and
the steps from one sample's level to the next. No scale has to be guessed.
"""

import struct
import zlib

import numpy as np

from beatgraph.stream.arrays import Array

_SIZES = struct.Struct("<IIB")  # samples, levels, and the bytes of a step


def _in_order(bits: Array) -> Array:
    """From the bits of floats to integers that rise as they do, and back."""
    return np.asarray(bits ^ ((bits >> 63) & (2**63 - 1)))


def as_planes(values: Array, width: int) -> bytes:
    """Small integers of either sign, with all their lowest bytes first: the upper ones are then long runs of zeros."""
    folded = ((values << 1) ^ (values >> 63)).astype("<i8")
    return folded.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()


def from_planes(data: bytes, width: int) -> Array:
    whole = np.zeros((len(data) // width, 8), np.uint8)
    whole[:, :width] = np.frombuffer(data, np.uint8).reshape(width, -1).T
    folded = whole.view("<u8")[:, 0]
    return np.asarray((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64))


def _steps(values: Array) -> Array:
    steps = values.copy()
    steps[1:] -= values[:-1]
    return steps


def _deflated(*parts: bytes) -> bytes:
    """Each part gets a code of its own. Steps are noise, in which a search for repeats finds only runs."""
    packer = zlib.compressobj(6, zlib.DEFLATED, -15, 8, zlib.Z_RLE)
    return b"".join(packer.compress(part) + packer.flush(zlib.Z_BLOCK) for part in parts) + packer.flush()


def pack_lead(samples: Array) -> bytes:
    levels, ranks = np.unique(_in_order(np.ascontiguousarray(samples, np.float64).view(np.int64)), return_inverse=True)
    n, width = len(samples), max(((2 * len(levels)).bit_length() + 7) // 8, 1)
    if len(levels) > 0.75 * n:  # filtered floats have no levels
        return _SIZES.pack(n, 0, 8) + zlib.compress(as_planes(_steps(levels[ranks]), 8), 1, -15)
    planes = as_planes(_steps(ranks.astype(np.int64)), width)
    steps = _deflated(planes[:n], planes[n:])
    return _SIZES.pack(n, len(levels), width) + steps + zlib.compress(_steps(levels).astype("<i8").tobytes(), 6, -15)


def unpack_lead(data: bytes) -> Array:
    _, n_levels, width = _SIZES.unpack_from(data)
    reader = zlib.decompressobj(-15)
    values = np.cumsum(from_planes(reader.decompress(data[_SIZES.size :]), width))
    if n_levels:
        values = np.cumsum(np.frombuffer(zlib.decompress(reader.unused_data, -15), "<i8"))[values]
    return _in_order(values.astype(np.int64)).view(np.float64)
