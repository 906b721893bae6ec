"""Training signals from real patients: stretches of their records, at other speeds and with their waves reshaped."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import resample_poly

from beatgraph.analysis.labels import Rhythm
from beatgraph.device.errors import UserError
from beatgraph.learn.costs.chance import Dice, bend
from beatgraph.learn.databases import Case
from beatgraph.stream.arrays import Array

_OVERSAMPLING = 2  # so that linear interpolation blunts no peak
# Of the episodes. Those of cpsc, many and ludb last ten seconds, and the others up to a minute.
SHARES = {
    "cpsc": 0.28,
    "many": 0.2,
    "mitdb": 0.13,
    "ludb": 0.08,
    "tele": 0.09,
    "icu": 0.045,
    "svdb": 0.03,
    "qtdb": 0.035,
    "cudb": 0.06,
    "exercise": 0.035,
    "sleep": 0.025,
}
_NOISY_ALREADY = ("cpsc", "tele", "exercise", "handheld", "vfdb")
_FASTEST_BPM, _MOST_TRIES = 290, 200


@dataclass
class Episode:
    fs: float
    signal: Array
    beats: Array  # samples, with fractions
    scored: Array  # spans
    place_weight: float  # how far the beats' exact places can be trusted
    is_clean: bool = True
    speed: float = 1.0  # times that of the heart it was taken from
    weight: float = 1.0
    symbols: Array = field(default_factory=lambda: np.zeros(0, str))  # of the beats, where their kinds are known
    rhythm: Array = field(default_factory=lambda: np.full(1, Rhythm.BEATS, np.int8))  # of each sample, or of all

    def rhythms(self) -> Array:
        """One for each sample, which may be changed in place."""
        if len(self.rhythm) != len(self.signal):
            self.rhythm = np.full(len(self.signal), self.rhythm[0], np.int8)
        return self.rhythm

    def keep_beats(self, which: Array) -> None:
        self.beats, self.symbols = self.beats[which], self.symbols[which] if len(self.symbols) else self.symbols


def _on_the_complexes(case: Case) -> Case:
    """Some bedside records have every label the same way off, where the ECG is flat. Move those to their beats."""
    labels, reach = case.labels[0], round(0.11 * case.fs)
    if case.database != "icu":
        return case
    around = np.clip(labels.beats[:, None] + np.arange(-reach, reach + 1), 0, case.leads.shape[1] - 1)
    usual = np.median(bend(np.nan_to_num(case.leads[0]), case.fs)[around], axis=0)
    if usual[reach - reach // 3 : reach + reach // 3].max() > 0.4 * usual.max():
        return case
    return replace(case, labels=[replace(labels, beats=labels.beats + usual.argmax() - reach)])


class RealPatients:
    def __init__(
        self, cases: list[Case], shares: dict[str, float] = SHARES, racing: float = 0.14, slowed: float = 0.13
    ) -> None:
        self._shares, self._racing, self._slowed = shares, racing, slowed
        self._cases: dict[str, list[tuple[Case, Array]]] = {}
        for case in cases:
            if case.database in shares and (len(case.labels[0].beats) > 2 or not len(case.labels[0].scored)):
                leads = resample_poly(np.nan_to_num(case.leads), _OVERSAMPLING, 1, axis=1, padtype="edge")
                self._cases.setdefault(case.database, []).append((_on_the_complexes(case), leads.astype(np.float32)))
        if not self._cases:
            raise FileNotFoundError(f"this takes patients of at least one of {', '.join(shares)}")

    def _pick(self, dice: Dice, but: tuple[str, ...] = ()) -> tuple[Case, Array, int]:
        but = but if set(self._cases) - set(but) else ()
        shares = np.array([self._shares[name] * (name not in but) for name in self._cases])
        cases = list(self._cases.values())[int(np.searchsorted(shares.cumsum(), dice.between(0, shares.sum())))]
        case, leads = cases[dice.index(len(cases))]
        return case, leads, dice.index(len(leads))

    def excerpt(self, dice: Dice, fs: float, seconds: float, plain: bool = False, turn: int = 0) -> Episode:
        """A `plain` one is from a clinical record, with its waves as they were.

        With the same dice, each `turn` gives another lead of the same moments.
        """
        racing = dice.chance(self._racing)  # as in a newborn or a rabbit: all of the beat is quicker
        left_out: tuple[str, ...] = (*_NOISY_ALREADY, "ludb", "cudb", "icu") if racing or plain else ()
        left_out += ("many",) if plain or (racing and dice.chance(0.7)) else ()
        case, leads, lead = self._pick(dice, left_out)
        labels, speed = case.labels[lead], 1.0 if dice.chance(0.15) else dice.scale(0.72, 1.4)
        if case.database not in _NOISY_ALREADY and not plain and dice.chance(self._slowed):
            speed = dice.scale(0.38, 0.72)
        if len(labels.beats) > 2:
            fastest = _FASTEST_BPM / 60 * float(np.median(np.diff(labels.beats))) / case.fs
            speed = min(fastest * dice.between(0.25, 1) ** 0.5 if racing else speed, fastest)
        if racing:
            fs, seconds = max(fs, min(dice.scale(50, 150) * speed, 700)), seconds / 3
        step = case.fs / fs * speed
        n = int(min(seconds * fs, (case.leads.shape[1] - 2) / step * dice.between(0.85, 1)))
        start = dice.between(0, case.leads.shape[1] - 2 - n * step)
        where = (start + step * np.arange(n)) * _OVERSAMPLING
        whole = where.astype(int)
        piece = leads[:, whole[0] : whole[-1] + 2]
        if turn:
            piece = np.roll(piece, turn, axis=0)
            piece = piece + np.tan(2.4 * (turn // len(piece))) * np.roll(piece, 1, axis=0)
        # Only mitdb's first lead has its labels on the main peak. The others mark the beat, but not one point of it.
        weight = float(case.database == "mitdb" and lead == 0)
        if len(piece) > 1 and dice.chance(0.35):  # another lead: the heart seen from a new angle
            source, weight = piece[lead] + dice.between(-1.5, 1.5) * piece[dice.index(len(piece))], 0.0
        else:
            source = piece[lead]
        weight = max(weight, 0.7 * (speed > 2.5))  # so quick a complex is about one point
        signal = np.interp(where - whole[0], np.arange(len(source)), source)
        beats = (labels.beats - start) / step
        scored = (labels.scored - start) / step
        episode = Episode(fs, signal, beats, scored, weight, case.database not in _NOISY_ALREADY, speed)
        episode.symbols, episode.rhythm = labels.symbols, labels.rhythm_at(where / _OVERSAMPLING)
        episode.keep_beats((beats > -0.2 * fs) & (beats < n + 0.2 * fs))
        if episode.is_clean and not racing and not plain and speed >= 0.72:
            _reshape_waves(dice, episode)
        elif episode.is_clean and racing and not plain and dice.chance(0.5):
            _raise_t_waves(dice, episode)
        return episode

    def complex(self, dice: Dice, fs: float, ectopic: bool) -> Array:
        """One real QRS complex, centred on its label, with its ends at zero and its largest swing one."""
        for attempt in range(2 * _MOST_TRIES):
            case, leads, lead = self._pick(dice, (*_NOISY_ALREADY, "icu", "cudb"))
            labels = case.labels[lead]
            beats = labels.beats[labels.symbols != "N"] if ectopic and attempt < _MOST_TRIES else labels.beats
            if len(beats) < 3:
                continue
            half = round(0.13 * fs)
            times = np.arange(-half, half + 1) / fs * dice.scale(0.75, 1.3)
            where = (beats[1 + dice.index(len(beats) - 2)] + times * case.fs) * _OVERSAMPLING
            shape: Array = leads[lead][np.clip(where.round().astype(int), 0, leads.shape[1] - 1)].astype(float)
            shape -= np.linspace(shape[0], shape[-1], len(shape))
            shape *= np.clip((1 - np.abs(np.linspace(-1, 1, len(shape)))) * 3, 0, 1)
            if np.abs(shape).max() > 0.2:
                return shape / float(np.abs(shape).max())
        raise UserError("these patients have no complex of over 0.2 mV; are their signals in mV?")


def scale_spans(episode: Episode, start_s: float, stop_s: float, gain: float | Array, room: Array) -> None:
    """Scale what stands out from a straight line across this span of each beat that has `room`."""
    offsets = np.arange(round(start_s * episode.fs), round(stop_s * episode.fs))
    index = episode.beats.round().astype(int)[:, None] + offsets
    keep = room & (index[:, 0] >= 0) & (index[:, -1] < len(episode.signal))
    index, along = index[keep], np.linspace(0, 1, len(offsets))
    waves = episode.signal[index]
    waves = waves - (waves[:, :1] * (1 - along) + waves[:, -1:] * along)
    soft_ends = np.clip(np.minimum(along, 1 - along) * (stop_s - start_s) / 0.025, 0, 1)
    episode.signal[index] += (np.broadcast_to(gain, keep.shape)[keep, None] - 1) * waves * soft_ends


def _widen(episode: Episode, stretch: float, room: Array) -> None:
    """Slow each complex down, as a bundle branch block or a pacemaker does, and hurry through what is around it."""
    beats, inner, outer = episode.beats[room, None], 0.05 * episode.fs, 0.2 * episode.fs
    drawn, taken = ((beats + np.array([-outer, -half, half, outer])).ravel() for half in (stretch * inner, inner))
    places = np.arange(len(episode.signal))
    episode.signal[:] = np.interp(places + np.interp(places, drawn, taken - drawn), places, episode.signal)
    episode.place_weight = 0.0


def sharp_wave(dice: Dice, times: Array) -> Array:
    """A T wave of height one that is nearly as sharp as a complex, and most often has two phases."""
    width, second = dice.scale(0.011, 0.032), dice.chance(0.75) * dice.scale(0.4, 1.6)
    lobes = [np.exp(-0.5 * (times / width + side) ** 2) for side in (dice.between(0.8, 1.5), -dice.between(0.8, 1.5))]
    wave: Array = lobes[0] - second * lobes[1]
    return wave / float(np.abs(wave).max())


def _sharpen_t_waves(dice: Dice, episode: Episode, room: Array) -> None:
    fs, n = episode.fs, len(episode.signal)
    around = np.clip(episode.beats.astype(int)[:, None] + np.arange(-round(0.06 * fs), round(0.06 * fs)), 0, n - 1)
    size = dice.sign() * dice.scale(0.15, 0.6) * np.median(np.ptp(episode.signal[around], axis=1))
    scale_spans(episode, 0.09, 0.44, dice.between(0, 0.7) ** 2, room)
    after, rr_s = np.arange(round(0.7 * fs)), float(np.median(np.diff(episode.beats))) / fs
    wave = size * sharp_wave(dice, after / fs - min(dice.between(0.22, 0.48) * rr_s**0.5, 0.56))
    for beat in episode.beats[room & (episode.beats >= 0) & (episode.beats < n)].astype(int):
        episode.signal[beat : beat + len(wave)] += dice.scale(0.85, 1.15) * wave[: n - beat]


def _raise_t_waves(dice: Dice, episode: Episode) -> None:
    """In a racing heart the filter takes much of a complex away, and the T wave is as narrow as a complex should be."""
    unhurried = replace(episode, fs=episode.fs / episode.speed)  # it shares the signal
    room = np.diff(episode.beats, append=np.inf) > 0.52 * unhurried.fs
    scale_spans(unhurried, 0.11, 0.46, dice.scale(1.2, 3), room)
    episode.place_weight = max(episode.place_weight, 0.7 * (episode.speed > 2))


def _reshape_waves(dice: Dice, episode: Episode) -> None:
    n = len(episode.beats)
    if n < 2:
        return
    rr = np.diff(episode.beats, prepend=-np.inf, append=np.inf) / episode.fs
    if dice.chance(0.2):
        scale_spans(episode, -0.3, -0.065, dice.scale(1.3, 4), rr[:-1] > 0.5)
    if dice.chance(0.2):
        scale_spans(episode, 0.11, 0.44, dice.scale(1.2, 3), rr[1:] > 0.52)
    elif dice.chance(0.12):
        scale_spans(episode, 0.11, 0.44, dice.scale(0.1, 0.6), rr[1:] > 0.52)
    elif dice.chance(0.12):
        _sharpen_t_waves(dice, episode, rr[1:] > 0.45)
    if dice.chance(0.25):
        gain = dice.scale(0.25, 1) * np.exp(dice.between(0, 0.35) * dice.white(n))
        scale_spans(episode, -0.075, 0.085, gain, np.ones(n, bool))
    room = np.minimum(rr[:-1], rr[1:]) > 0.41
    if dice.chance(0.14) and room.any():
        _widen(episode, dice.between(1.3, 2.6), room)
    ventricular = episode.symbols == "V"
    if ventricular.any() and dice.chance(0.35):  # they may tower over the normal beats
        scale_spans(episode, -0.11, 0.42, dice.scale(1.4, 6), ventricular & (rr[1:] > 0.5))
    if dice.chance(0.2):  # dropped beats, so that rhythm alone never makes a beat
        in_a_block = np.arange(n) % (2 + dice.index(2)) > 0
        dropped = in_a_block if dice.chance(0.2) else dice.rng.random(n) < dice.scale(0.03, 0.3)
        dropped &= (rr[1:] > 0.56) & (rr[:-1] > 0.45)
        dropped &= (episode.beats > 0.31 * episode.fs) & (episode.beats < len(episode.signal) - 0.5 * episode.fs)
        scale_spans(episode, -0.3 if dice.chance(0.5) else -0.11, 0.48, 0.0, dropped)
        episode.keep_beats(~dropped)
