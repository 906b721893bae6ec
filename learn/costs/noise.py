"""What bodies, electrodes and amplifiers do to an ECG."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice, bend, decay, resonator
from beatgraph.learn.costs.patients import Episode
from beatgraph.learn.databases import Case
from beatgraph.stream.arrays import Array


class RecordedNoise:
    def __init__(self, cases: list[Case]) -> None:
        self._cases = cases

    def stretch(self, dice: Dice, n: int, fs: float, turn: float = 0.0) -> Array:
        """There are few minutes of it, so each use has another speed and mix of its channels, and may run backwards."""
        case = self._cases[dice.index(len(self._cases))]
        length, angle = case.leads.shape[1] - 2, dice.between(0, 2 * np.pi) + turn
        step = case.fs / fs * dice.scale(0.7, 1.4) * (1 if dice.chance(0.75) else -1)
        where = np.abs((dice.between(0, length) + step * np.arange(n) + length) % (2 * length) - length)
        first = int(where.min())
        mixed = np.array([np.cos(angle), np.sin(angle)]) @ case.leads[:, first : int(where.max()) + 2]
        stretch: Array = np.interp(where - first, np.arange(len(mixed)), mixed - mixed.mean())
        return stretch


def _rumble(dice: Dice, n: int, fs: float) -> Array:
    noise = resonator(dice.white(n), fs, dice.scale(0.7, 10), dice.scale(0.4, 1.5), "band")
    noise = resonator(noise, fs, dice.scale(5, 30), 0.7, "low")
    swelling: Array = noise * np.exp(dice.between(0.1, 1) * dice.drift(n, fs, dice.scale(0.2, 3)))
    return swelling


def _jolts(dice: Dice, n: int, fs: float) -> Array:
    """An electrode that slips: steps and blips that die away."""
    count = 1 + int(dice.scale(0.4, 12) * n / fs)
    kicks = np.zeros(n)
    kicks[dice.rng.integers(0, n, count)] = dice.white(count) * np.exp(dice.between(0, 0.6) * dice.white(count))
    noise = decay(kicks, fs, dice.scale(0.02, 0.8))
    return resonator(noise, fs, dice.scale(3, 25), dice.scale(0.5, 1.2), "low")


def _gait(dice: Dice, n: int, fs: float) -> Array:
    phase = 2 * np.pi * (dice.between(1, 3.2) * np.arange(n) / fs + dice.scale(0.1, 1) * dice.drift(n, fs, 0.5))
    steps = sum(dice.between(0, 1) / k * np.sin(k * phase + dice.between(0, 7)) for k in (1, 2, 3, 4))
    noise: Array = steps * np.exp(0.4 * dice.drift(n, fs, 2))
    return noise


def _footfalls(dice: Dice, n: int, fs: float) -> Array:
    """The same jolt at every step, which can pass for a second heart."""
    steps = np.cumsum(dice.between(1.2, 3) * np.exp(dice.scale(0.01, 0.08) * dice.drift(n, fs, 1))) / fs
    kicks = np.diff(np.floor(steps), prepend=0) * np.exp(dice.between(0.1, 0.4) * dice.drift(n, fs, 2))
    kicks *= np.where(np.floor(steps) % 2, dice.between(0.2, 1), 1)  # one foot shakes it more
    noise = resonator(kicks, fs, dice.scale(2, 7), dice.scale(0.6, 2), "low")
    return dice.sign() * resonator(noise, fs, dice.scale(5, 16), 0.7, "low")


def _muscle(dice: Dice, n: int, fs: float) -> Array:
    noise = resonator(dice.white(n), fs, dice.scale(15, 90), dice.scale(0.4, 1.2), "band")
    tensing: Array = noise * np.exp(dice.between(0, 1.1) * dice.drift(n, fs, dice.scale(0.2, 4)))
    return tensing


def _pulse_train(dice: Dice, n: int, fs: float) -> Array:
    """A stimulator, or a scanner's gradients: like spikes, too quick to be a heart. The largest is one."""
    kicks = np.diff(np.floor(dice.scale(5.5, 40) * np.arange(n) / fs), prepend=0)
    train = decay(kicks, fs, dice.scale(0.0005, 0.02))
    train = resonator(train, fs, dice.scale(30, 200), dice.scale(0.6, 3), "band") if dice.chance(0.5) else train
    return train / float(np.abs(train).max() + 1e-12)


def _unit(noise: Array, fs: float) -> Array:
    return noise / float(np.sqrt(np.mean(bend(noise, fs) ** 2)) + 1e-12)


def motion(dice: Dice, n: int, fs: float, recorded: RecordedNoise, turn: float = 0.0) -> Array:
    """Movement artefacts, recorded or made up, whose bend has a root mean square of one.

    With the same dice, a `turn` in radians gives the same movement in another lead.
    """
    if dice.chance(0.5):
        return _unit(recorded.stretch(dice, n, fs, turn), fs)
    kinds = (_rumble, _rumble, _jolts, _jolts, _jolts, _gait, _footfalls, _footfalls, _muscle)
    parts = [
        dice.scale(0.3, 1) * _unit(kinds[dice.index(len(kinds))](dice, n, fs), fs) for _ in range(1 + dice.index(3))
    ]
    return _unit(np.sum(parts, axis=0), fs)


def _hum(dice: Dice, n: int, fs: float) -> Array:
    hz = (50, 60, 50, 60, 16.7, dice.scale(7, 120), dice.scale(7, 120), round(dice.scale(7, 120)))[dice.index(8)]
    hz *= dice.scale(0.992, 1.008) if dice.chance(0.6) else dice.scale(0.999, 1.001) if dice.chance(0.5) else 1
    phase = 2 * np.pi * hz * np.arange(n) / fs
    hum: Array = np.sin(phase + dice.chance(0.8) * dice.between(0, 7))
    if dice.chance(0.3):
        hum += dice.scale(0.02, 0.3) * np.sin((2 + dice.index(2)) * phase)
    return hum


def _spans(dice: Dice, episode: Episode, shortest_s: float, longest_s: float) -> list[slice]:
    n, spans = len(episode.signal), []
    for _ in range(1 + dice.index(3)):
        start = 0 if dice.chance(0.2) else dice.index(n)
        spans.append(slice(start, min(start + 1 + int(dice.scale(shortest_s, longest_s) * episode.fs), n)))
    return spans


def _add_noise(dice: Dice, episode: Episode, recorded: RecordedNoise, beat_bend: float, beat_size: float) -> None:
    x, fs, n = episode.signal, episode.fs, len(episode.signal)
    if dice.chance(0.62):
        loud = dice.chance(0.75 if episode.is_clean else 0.3)
        noise = beat_bend * (dice.scale(0.12, 0.7) if loud else dice.scale(0.02, 0.15)) * motion(dice, n, fs, recorded)
        x += noise * dice.bursts(n, fs, dice.scale(1, 60), dice.scale(3, 20)) if dice.chance(0.7) else noise
    if dice.chance(0.2):
        noise = beat_bend * dice.scale(0.02, 0.3) * _unit(_muscle(dice, n, fs), fs)
        x += noise * dice.bursts(n, fs, dice.scale(0.5, 10), dice.scale(1, 10)) if dice.chance(0.5) else noise
    if dice.chance(0.15):  # a tremor, which may bend more sharply than a wide complex that still towers over it
        noise = resonator(resonator(dice.white(n), fs, dice.scale(8, 40), 0.7, "band"), fs, 40, 0.7, "low")
        x += beat_size * dice.scale(0.05, 0.25) * noise / noise.std()
    if dice.chance(0.15):
        x += beat_size * dice.scale(0.005, 0.15) * dice.white(n)
    if dice.chance(0.3):
        x += beat_size * dice.scale(0.1, 4) * dice.drift(n, fs, dice.scale(0.1, 0.8))
    if dice.chance(0.15):
        x += beat_size * dice.scale(0.02, 5) * _hum(dice, n, fs)
    if dice.chance(0.025):
        on = dice.bursts(n, fs, dice.scale(1, 30), dice.scale(2, 10)) > 0.5
        x += dice.sign() * beat_size * dice.scale(0.7, 30) * on * _pulse_train(dice, n, fs)
    if dice.chance(0.12):  # lone spikes and steps
        kicks = np.zeros(n)
        kicks[dice.rng.integers(0, n, 1 + dice.index(8))] = dice.sign() * beat_size * dice.scale(0.5, 300)
        x += decay(kicks, fs, dice.scale(0.0005, 0.003) if dice.chance(0.6) else dice.scale(0.05, 2))


def lose_contact(dice: Dice, episode: Episode, recorded: RecordedNoise, beat_size: float) -> None:
    """Stretches with no heart in them: flat, railed, missing, only noise or hum, or thrown from rail to rail."""
    x = episode.signal
    for span in _spans(dice, episode, 0.05 if dice.chance(0.6) else 2, 20):
        kind, n = min(dice.index(5), 3), span.stop - span.start
        x[span] = np.nan if kind == 0 else x[span.start] + (kind == 1) * dice.sign() * beat_size * dice.scale(0.3, 20)
        if kind == 3:
            x[span] += beat_size * dice.scale(0.003 if dice.chance(0.7) else 1e-4, 3) * dice.white(n)
        if kind and dice.chance(0.25):
            x[span] += beat_size * dice.scale(0.2, 20) * _hum(dice, n, episode.fs)
        if n > episode.fs and dice.chance(0.4):
            rail, junk = beat_size * dice.scale(2, 25), motion(dice, n, episode.fs, recorded)
            x[span] = np.clip(rail * dice.scale(0.3, 8) * junk / (junk.std() + 1e-12), -rail, rail)
            x[span.stop :] += x[span.stop - 1] * np.exp(
                -np.arange(len(x) - span.stop) / episode.fs / dice.scale(0.05, 2)
            )
        episode.rhythms()[span] = Rhythm.NO_ECG
        episode.keep_beats((episode.beats < span.start) | (episode.beats >= span.stop))


def beat_sizes(episode: Episode) -> tuple[float, float]:
    """The usual bend and swing of its beats; zero if it has none."""
    x, fs = episode.signal, episode.fs
    beats = episode.beats[(episode.beats > 0.2 * fs) & (episode.beats < len(x) - 0.2 * fs)].astype(int)
    if not len(episode.scored):  # its beats have no labels
        return float(np.quantile(bend(x, fs), 0.985)), float(np.ptp(np.quantile(x, [0.01, 0.99])))
    if not len(beats):
        return 0.0, 0.0
    around = beats[:, None] + np.arange(-round(0.06 * fs), round(0.06 * fs))
    return float(np.median(bend(x, fs)[around].max(axis=1))), float(np.median(np.ptp(x[around], axis=1)))


def shake(dice: Dice, episode: Episode, recorded: RecordedNoise) -> None:
    """Heavy movement that sets in once the beats are known, and lasts."""
    n, fs = len(episode.signal), episode.fs
    begun = np.clip(np.arange(n) / fs - dice.between(0, 12), 0, 1)
    episode.signal += beat_sizes(episode)[0] * dice.scale(0.18, 0.65) * begun * motion(dice, n, fs, recorded)


def switch_on(dice: Dice, episode: Episode) -> None:
    """An amplifier that has just been started gives a blip, or settles from far off."""
    fs, kick = episode.fs, np.zeros(len(episode.signal))
    if dice.chance(0.65):
        times = np.arange(len(kick)) / fs - dice.between(0.02, 0.24)
        kick = np.exp(-0.5 * (times / dice.scale(0.012, 0.04)) ** 2)
        kick += dice.between(-0.3, 0.3) * np.roll(kick, round(dice.between(0.03, 0.08) * fs))
    else:
        kick[dice.index(min(round(0.15 * fs), len(kick)))] = dice.scale(1, 20)
        kick = resonator(decay(kick, fs, dice.scale(0.03, 0.6)), fs, dice.scale(6, 40), dice.scale(0.5, 1.5), "low")
    episode.signal += dice.sign() * beat_sizes(episode)[1] * dice.scale(0.15, 2.5) * kick


def spoil(dice: Dice, episode: Episode, recorded: RecordedNoise) -> None:
    x, fs, n = episode.signal, episode.fs, len(episode.signal)
    beat_bend, beat_size = beat_sizes(episode)
    if not beat_size:
        return
    x -= np.median(x[::7])
    if dice.chance(0.15):
        x *= np.exp(dice.between(0.1, 0.6) * dice.drift(n, fs, dice.scale(0.05, 0.5)))
    if not episode.is_clean and dice.chance(0.5):
        x += dice.chance(0.6) * beat_size * dice.scale(0.1, 3) * dice.drift(n, fs, dice.scale(0.1, 0.8))
        return
    if dice.chance(0.75):
        _add_noise(dice, episode, recorded, beat_bend, beat_size)
    if dice.chance(0.15):
        x[:] = resonator(x - x[0], fs, dice.scale(0.3, 5), 0.6, "high")
    if dice.chance(0.15):
        hz = dice.scale(18, 60)
        x[:] = resonator(x - x[0], fs, hz, 0.7, "low")
        episode.beats = episode.beats + 0.225 * fs / hz  # that filter's delay
    if dice.chance(0.07):
        np.clip(x, -beat_size * dice.scale(0.25, 2), beat_size * dice.scale(0.25, 2), out=x)
    if dice.chance(0.1):
        for span in _spans(dice, episode, 2, 40):
            x[span] *= dice.scale(0.07, 14)
    if dice.chance(0.14):
        lose_contact(dice, episode, recorded, beat_size)
    if dice.chance(0.2):
        step = beat_size * dice.scale(0.003, 0.06) + 1e-9
        x[:] = np.round(x / step) * step


def baseline(dice: Dice, n: int, fs: float, recorded: RecordedNoise) -> Array:
    """What a quiet recorder shows between beats, with a standard deviation of about one."""
    x = dice.white(n + round(fs))
    if dice.chance(0.3):
        x = np.convolve(x, np.hanning(3 + round(fs * dice.scale(0.008, 0.2))), "same")
    for _ in range(dice.index(4)):
        x = resonator(x, fs, dice.scale(4, 90), 0.7, "low")
    x = (decay(x, fs, dice.scale(0.005, 0.3)) if dice.chance(0.3) else x)[-n:]
    if dice.chance(0.15):
        x = resonator(recorded.stretch(dice, n, fs), fs, 1, 0.7, "high")
    x = x / (x.std() + 1e-12) * np.exp(dice.between(0, 0.3) * dice.drift(n, fs, 1))
    quiet: Array = x + dice.chance(0.5) * dice.scale(0.3, 5) * dice.drift(n, fs, dice.scale(0.1, 1.5))
    return quiet


def without_beats(fs: float, x: Array, is_clean: bool = True) -> Episode:
    rhythm = np.full(1, Rhythm.NO_ECG, np.int8)
    return Episode(fs, x, np.zeros(0), np.array([[0, len(x)]]), 0.0, is_clean, rhythm=rhythm)


def only_a_tone(dice: Dice, fs: float, seconds: float) -> Episode:
    """What is left while it is being taken out, and after, is faint but can be as regular as a heart."""
    times = np.arange(round(seconds * fs)) / fs
    x = np.sin(2 * np.pi * dice.scale(7, 130) * times + dice.chance(0.6) * dice.between(0, 7))
    return without_beats(fs, x)


def no_heart(dice: Dice, fs: float, seconds: float, recorded: RecordedNoise) -> Episode:
    n, kind = round(seconds * fs), dice.index(13)
    x = dice.white(n) if kind else dice.rng.random(n)
    if kind in (1, 2, 3, 6):
        x = _hum(dice, n, fs) + dice.chance(0.5) * dice.scale(1e-4, 0.5) * x
        x = np.round(dice.scale(10, 3000) * x) if dice.chance(0.3) else x
    elif kind == 4:
        x = decay(x, fs, dice.scale(0.005, 2))
    elif kind == 5:
        x = np.round(dice.scale(0.15, 1) * x + dice.between(0, 2) * dice.drift(n, fs, 0.2))
    elif kind >= 10:
        x = motion(dice, n, fs, recorded)
    elif kind in (7, 8):
        x = baseline(dice, n, fs, recorded)
    return without_beats(fs, x, is_clean=kind < 10)
