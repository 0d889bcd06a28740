"""Synthetic digits in the layout of AN4."""

import numpy as np
import soundfile

from kaldi_vtlnlt.corpora.layout import PRONUNCIATIONS
from kaldi_vtlnlt.corpora.synthetic import ACCENTS, RATE, SyntheticVoice, speak, with_noise

FOLDERS = {"train": "an4_clstk", "test": "an4test_clstk"}
# The true warp of each speaker, by split.
SPEAKERS = {"train": {"fash": 0.8, "mdcs": 0.98, "mdcs2": 1.02}, "test": {"fcaw": 0.78, "marh": 1.0}}


def write_corpus(root, extension="wav", prompts=("an1", "cen1", "cen2", "cen4", "cen5")):
    random = np.random.default_rng(0)
    (root / "etc").mkdir(parents=True)
    lexicon = [f"{word:20} {phones}\n" for word, phones in PRONUNCIATIONS.items()]
    (root / "etc/an4.dic").write_text("".join(lexicon) + "ZERO(2)   Z IY R OW\n")
    for split, speakers in SPEAKERS.items():
        file_ids, transcripts = [], []
        for speaker, warp in speakers.items():
            (root / "wav" / FOLDERS[split] / speaker).mkdir(parents=True)
            for prompt in prompts:
                name = f"{prompt}-{speaker}-b"
                file_id = f"{FOLDERS[split]}/{speaker}/{name}"
                text = " ".join(random.choice(list(PRONUNCIATIONS), 4))
                voice = SyntheticVoice(ACCENTS[0], warp, int(random.integers(35, 65)), 170)
                samples = with_noise(np.pad(speak(text, voice, RATE) / 2, 2400), 25, random)
                soundfile.write(root / f"wav/{file_id}.{extension}", samples.astype(np.int16), RATE)
                file_ids.append(f"{file_id}\n")
                transcripts.append(f"<s> {text} </s> ({name})\n" if split == "train" else f"{text} ({name})\n")
        (root / f"etc/an4_{split}.fileids").write_text("".join(file_ids))
        (root / f"etc/an4_{split}.transcription").write_text("".join(transcripts))
    return root
