"""What a power cut or a worn card does to a file."""

import numpy as np


def damaged(content, seed):
    """Cut short, with a page zeroed, with a stretch of garbage, or with a few bits flipped."""
    rng, data = np.random.default_rng(seed), bytearray(content)
    at = int(rng.integers(len(data)))
    if seed % 4 == 0:
        del data[max(len(data) - int(10 ** rng.uniform(1, 3.7)), 1) :]
    elif seed % 4 == 1:
        data[at & -4096 : (at & -4096) + 4096] = bytes(len(data[at & -4096 :][:4096]))
    elif seed % 4 == 2:
        data[at : at + 300] = rng.bytes(len(data[at : at + 300]))
    for at in rng.integers(len(data), size=3 * (seed % 4 == 3)):
        data[at] ^= 1 << int(rng.integers(8))
    return bytes(data)


def spoil(path, seed):
    path.write_bytes(damaged(path.read_bytes(), seed))
