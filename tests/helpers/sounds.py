"""Synthetic sounds that are no speech, at 16 kHz."""

import numpy as np
from scipy.signal import butter, lfilter

RATE = 16000
SECONDS = 6


def bursts(random):
    """Noise of one colour, whose loudness changes about as often as syllables do."""
    loudness = np.repeat(random.random(4 * SECONDS) ** 3, RATE // 4)
    return lfilter([1], [1, -0.9], random.normal(0, 0.05, RATE * SECONDS)) * loudness


def clatter(random):
    """Bursts that each have a band of their own, and die away."""
    parts = []
    for _ in range(4 * SECONDS):
        low = np.exp(random.uniform(np.log(100), np.log(3000)))
        noise = lfilter(*butter(1, [low, 2 * low], "band", fs=RATE), random.normal(0, 0.3, RATE // 4))
        parts.append(noise * random.random() * np.exp(-np.arange(RATE // 4) / RATE * random.uniform(3, 25)))
    return np.concatenate(parts)


def _note(random, length, harmonics, decay, vibrato=0.0):
    time = np.arange(round(length * RATE)) / RATE
    phase = 2 * np.pi * 220 * 2 ** (random.integers(-7, 15) / 12) * (time + vibrato * np.sin(35 * time) / 35)
    tone = sum(np.sin(number * phase) / number for number in range(1, harmonics + 1))
    return 0.1 * tone * np.exp(-decay * time) * np.minimum(1, 100 * np.minimum(time, length - time))


def melody(random):
    """Single notes with vibrato, and rests."""
    notes = [_note(random, 0.25, 6, 1, vibrato=0.02) * (random.random() > 0.2) for _ in range(4 * SECONDS)]
    return np.concatenate(notes) + random.normal(0, 1e-3, RATE * SECONDS)


def chords(random):
    """Three notes at once that die away, as on a piano."""
    return np.concatenate([sum(_note(random, 0.5, 8, 5) for _ in range(3)) for _ in range(2 * SECONDS)])


def band(random):
    return (melody(random) + chords(random) + clatter(random)) / 2


SOUNDS = [bursts, clatter, melody, chords, band]
