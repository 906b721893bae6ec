"""The review's network, a U-Net, as a table that the kernel and training both follow.

A *map* holds some channels at each of its positions, which span the window evenly. Each layer is a convolution from one
map into another. On the way down each map has half the positions of the last. On the way up a layer gives two
positions at a time, and adds them to the map that is there already.
"""

from typing import NamedTuple

import numpy as np

#: The ticks that a review sees: 6.1 s, which the rings hold however far they have run ahead.
WINDOW = 768

#: Positions and channels, in whole tiles. The window's two are the slope and the level.
MAPS = {
    "window": (WINDOW, 2),
    "stem": (192, 16),
    "edges": (192, 16),
    "waves": (96, 32),
    "64ms": (96, 32),
    "128ms": (48, 32),
    "256ms": (24, 48),
    "512ms": (12, 48),
    "1s": (6, 64),
    "context": (6, 32),
    "mixed": (96, 32),
    "beats": (96, 16),  # its first two channels are the log-odds of a beat, in each half of the position
    "signs": (12, 16),  # its first are the log-odds of SIGNS
}
CELL_TICKS, N_CELLS = 4, 192  # of the odds of a beat
#: What else the review tells, for each half second: atrial fibrillation, ventricular flutter or fibrillation, no ECG.
SIGNS = AF, VF, NO_ECG = 0, 1, 2
OUTPUTS = ("beats", "signs")


class Layer(NamedTuple):
    source: str
    target: str
    taps: int  # positions of the source that each step reads
    adds: bool = False

    @property
    def n_steps(self) -> int:
        return min(MAPS[self.source][0], MAPS[self.target][0])

    @property
    def stride(self) -> int:
        return MAPS[self.source][0] // self.n_steps

    @property
    def padding(self) -> int:
        return (self.taps - self.stride) // 2

    @property
    def shape(self) -> tuple[int, int]:
        """Inputs and outputs of one step."""
        positions, channels = MAPS[self.target]
        return self.taps * MAPS[self.source][1], channels * positions // self.n_steps


LAYERS = (
    Layer("window", "stem", 16),
    Layer("stem", "edges", 3),
    Layer("edges", "waves", 4),
    Layer("waves", "64ms", 3),
    Layer("64ms", "128ms", 4),
    Layer("128ms", "256ms", 4),
    Layer("256ms", "512ms", 4),
    Layer("512ms", "1s", 4),
    Layer("1s", "context", 7),
    Layer("context", "1s", 5, adds=True),
    Layer("1s", "512ms", 3, adds=True),
    Layer("512ms", "256ms", 3, adds=True),
    Layer("256ms", "128ms", 3, adds=True),
    Layer("128ms", "64ms", 3, adds=True),
    Layer("64ms", "mixed", 3),
    Layer("mixed", "beats", 1),
    Layer("512ms", "signs", 3),
)

#: All maps lie in one array, with zeros between them that pad the convolutions.
GAP = max(layer.padding * MAPS[layer.source][1] for layer in LAYERS)
_ENDS = np.cumsum([GAP + positions * channels for positions, channels in MAPS.values()])
STARTS = {name: int(end - np.prod(MAPS[name])) for name, end in zip(MAPS, _ENDS, strict=True)}
N_VALUES = int(_ENDS[-1])
#: All weights lie in one array too: for each layer and each tile of its outputs, a row for each input, then the biases.
N_WEIGHTS = sum((layer.shape[0] + 1) * layer.shape[1] for layer in LAYERS)
