"""Synthetic speech in the layouts of TIDIGITS."""

import numpy as np
import soundfile

from kaldi_vtlnlt.corpora.layout import PRONUNCIATIONS
from kaldi_vtlnlt.corpora.synthetic import ACCENTS, SyntheticVoice, speak, with_noise

WORDS = dict(zip("z123456789o", PRONUNCIATIONS, strict=True))
GROUPS = {("train", "man"): 1.0, ("train", "woman"): 0.9, ("test", "boy"): 0.8, ("test", "girl"): 0.76}


def write_corpus(root, prefix="data/{age}", upper=False, kind="FLAC", suffix="flac", speakers=2, utterances=4):
    random = np.random.default_rng(0)
    for (split, group), warp in GROUPS.items():
        age = "adults" if "man" in group else "children"
        for number in range(speakers):
            for take in range(utterances):
                digits = "".join(random.choice(list(WORDS), 3 + take % 3))
                name = (
                    f"{prefix.format(age=age, disc=len(age))}/{split}/{group}/a{'abcdefg'[number]}/{digits}a.{suffix}"
                )
                path = root / (name.upper() if upper else name)
                path.parent.mkdir(parents=True, exist_ok=True)
                voice = SyntheticVoice(ACCENTS[number % 2], warp, int(random.integers(35, 65)), 170)
                samples = np.pad(speak(" ".join(WORDS[digit] for digit in digits), voice, 20000) / 2, 3000)
                soundfile.write(path, with_noise(samples, 25, random).astype(np.int16), 20000, "PCM_16", format=kind)
