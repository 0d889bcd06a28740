"""The demo's corpus: synthetic connected digits, from voices whose true warps are known."""

from __future__ import annotations

import numpy as np

from ..support.atomic import PathLike
from ..support.errors import require
from .digits import PRONUNCIATIONS
from .espeak import ACCENTS, Voice, speak
from .layout import Output, Recording, open_output
from .noise import with_noise

RATE = 16000
_ADAPTATION_UTTERANCES = 5


def prepare_demo(
    output_dir: PathLike, *, adults: int = 18, children: int = 10, utterances: int = 16, seed: int = 0
) -> None:
    """Synthesise the demo's corpus.

    The speech is synthetic connected digits. The data directory train has men's voices, and test has children's,
    whose true warps are in test/spk2true_warp.

    Args:
        output_dir: A new directory for train, test, dict, adapt.list, digits.list and the audio.

    Options:
        adults: The number of training voices.
        children: The number of test voices.
        utterances: The number of utterances for each voice.
        seed: The seed of all that is random.

    Example:
        kaldi-vtlnlt prepare-demo data/corpus
    """
    require(
        min(adults, children) >= 1 and seed >= 0, "--adults and --children must be at least 1, and --seed at least 0."
    )
    require(utterances > _ADAPTATION_UTTERANCES, f"--utterances must be above {_ADAPTATION_UTTERANCES}.")
    random = np.random.default_rng(seed)
    groups = {"train": ("man", np.linspace(0.97, 1.03, adults)), "test": ("child", np.linspace(0.73, 0.89, children))}
    with open_output(output_dir) as out:
        for name, (label, scales) in groups.items():
            warps = {f"{label}{number:03}": round(float(warp), 3) for number, warp in enumerate(scales, 1)}
            spoken = [
                _record(out, speaker, ACCENTS[index % len(ACCENTS)], warp, utterances, random)
                for index, (speaker, warp) in enumerate(warps.items())
            ]
            out.write_set(name, [each for own in spoken for each in own], spk2true_warp=warps)
        out.write_list("adapt", [each for own in spoken for each in own[:_ADAPTATION_UTTERANCES]])
        out.write_list("digits", [each for own in spoken for each in own[_ADAPTATION_UTTERANCES:]])
        out.write_dictionary(list(PRONUNCIATIONS.items()))


def _record(
    out: Output, speaker: str, accent: str, warp: float, count: int, random: np.random.Generator
) -> list[Recording]:
    pitch, speed, snr = random.integers(30, 70), random.integers(140, 190), random.uniform(18, 30)
    recordings = []
    for number in range(1, count + 1):
        key, text = f"{speaker}-{number:03}", " ".join(random.choice(list(PRONUNCIATIONS), random.integers(3, 7)))
        voice = Voice(accent, warp, int(pitch + random.integers(-8, 9)), int(speed + random.integers(-15, 16)))
        padded = np.pad(speak(text, voice, RATE) / 2, random.integers(RATE // 8, RATE // 3, 2))
        recordings.append(Recording(key, speaker, text, out.add_samples(key, with_noise(padded, snr, random), RATE)))
    return recordings
