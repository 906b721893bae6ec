"""The spectrum of normal intervals, by Welch's method. Each interval keeps its time, so a hole shortens nothing."""

from collections.abc import Iterator

import numpy as np

from beatgraph.device.errors import need
from beatgraph.stream.arrays import Array

BANDS = {"lf": (0.04, 0.15), "hf": (0.15, 0.4)}
_HZ, _SEGMENT_S, _N_BINS = 4.0, 128.0, 2048
_LEAST_COVERAGE, _LONGEST_HOLE_S = 0.75, 10.0  # of a segment
_VLF, _VLF_SEGMENT_S, _VLF_HOLE_S = (0.0033, 0.04), 1024.0, 30.0
_ORDER, _RIDGE = 12, 1e-4  # of the model that fills holes
FREQUENCIES = np.fft.rfftfreq(_N_BINS, 1 / _HZ)


def _filled(times: Array, nn: Array) -> tuple[Array, Array]:
    """With the intervals that best continue the others' oscillations in each hole. A spline would flatten them.

    It fits an autoregressive model to the unbroken runs, and chooses the values that it predicts best.
    """
    n_missing = np.maximum(np.round((np.diff(times) - nn[1:]) / np.median(nn)), 0).astype(int)
    if not n_missing.any():
        return times, nn
    known = np.r_[0, np.cumsum(n_missing + 1)]
    every = np.arange(known[-1] + 1)
    x, holes = np.interp(every, known, nn - nn.mean()), np.setdiff1d(every, known)
    rows = np.lib.stride_tricks.sliding_window_view(every, min(_ORDER, len(every) // 6) + 1)
    whole = ~np.isin(rows, holes).any(axis=1)
    for chosen in (rows[whole] if whole.sum() > 3 * _ORDER else rows, rows):
        past = x[np.r_[chosen, chosen[:, ::-1]]]  # forwards and backwards
        moments = past.T @ past
        ridge = (_RIDGE * moments[-1, -1] + 1e-12) * np.eye(len(moments) - 1)
        errors = np.zeros((2, len(rows), len(every)))
        taps = np.r_[-np.linalg.solve(moments[:-1, :-1] + ridge, moments[:-1, -1]), 1]
        errors[0, np.arange(len(rows))[:, None], rows], errors[1, np.arange(len(rows))[:, None], rows] = (
            taps,
            taps[::-1],
        )
        both = np.concatenate(errors)
        x[holes] = np.linalg.lstsq(both[:, holes], -both[:, known] @ x[known])[0]
    return np.interp(every, known, times), x + nn.mean()


def _segments(
    times: Array, nn: Array, longest_s: float = _SEGMENT_S, longest_hole_s: float = _LONGEST_HOLE_S
) -> Iterator[tuple[Array, Array]]:
    """Those that are whole enough, overlapping by half or a little more."""
    span_s = times[-1] - times[0]
    length_s = min(longest_s, span_s)
    for start in times[0] + np.linspace(0, span_s - length_s, int(np.ceil(2 * span_s / length_s - 1e-9)) - 1):
        part = slice(*np.searchsorted(times, [start - 1e-9, start + length_s + 1e-9]))
        if (
            nn[part].sum() >= _LEAST_COVERAGE * length_s
            and len(nn[part]) > 20
            and np.diff(times[part]).max() < longest_hole_s
        ):
            yield times[part], nn[part]


def _periodogram(even: Array, hz: float = _HZ) -> Array:
    """One-sided, under a Hann window, less its line. SciPy's takes a second to import, and most of a night's time."""
    place = np.arange(len(even)) - (len(even) - 1) / 2
    level, window = even - even.mean() - place * (place @ even) / (place @ place), np.hanning(len(even) + 1)[:-1]
    power: Array = np.abs(np.fft.rfft(level * window, _N_BINS)) ** 2 / (hz * window @ window)
    power[1:-1] *= 2
    return power


def spectrum(times: Array, nn: Array) -> Array | None:
    """In ms² a hertz, at FREQUENCIES; None if no segment is whole enough. Raises UserError without SciPy."""
    need("scipy", "files", "a spectrum")
    from scipy import interpolate

    kept, total, n = np.isfinite(nn), np.zeros(len(FREQUENCIES)), 0
    for segment in _segments(times[kept], nn[kept]) if kept.sum() > 1 else ():
        at, values = _filled(*segment)
        # At 60 bpm a cubic spline would lose a sixth of the power at 0.35 Hz.
        even = interpolate.make_interp_spline(at, 1000 * values, 5)(np.arange(at[0], at[-1], 1 / _HZ))
        total, n = total + _periodogram(even), n + 1
    return total / n if n else None


def very_low_power(times: Array, nn: Array) -> float:
    """In ms². It needs longer segments than the spectrum has. At this pace a straight line will do across a hole."""
    kept, frequencies = np.isfinite(nn), np.fft.rfftfreq(_N_BINS)
    in_band, powers = (_VLF[0] <= frequencies) & (frequencies < _VLF[1]), []
    for at, values in _segments(times[kept], nn[kept], _VLF_SEGMENT_S, _VLF_HOLE_S) if kept.sum() > 1 else ():
        powers.append(_periodogram(np.interp(np.arange(at[0], at[-1]), at, 1000 * values), 1.0)[in_band].sum())
    return float(np.mean(powers)) / _N_BINS if powers else np.nan


def power_in(density: Array, band: str) -> float:
    low, high = BANDS[band]
    return float(density[(low <= FREQUENCIES) & (high > FREQUENCIES)].sum() * _HZ / _N_BINS)
