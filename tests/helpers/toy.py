"""A small synthetic Kaldi system whose speakers have known warps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtlnlt import MfccConfig, warp_matrix
from kaldi_vtlnlt.gmm.model import Gmms
from kaldi_vtlnlt.gmm.pipeline import Pipeline, cmvn_stats
from kaldi_vtlnlt.kaldi.model.gmm_files import AcousticModel, write_model
from kaldi_vtlnlt.kaldi.model.transitions import HmmState, Transitions
from kaldi_vtlnlt.kaldi.tables.writing import Wspecifier, open_archive, open_table
from kaldi_vtlnlt.support.textfile import write_map

CONFIG = MfccConfig(use_energy=False)
WARPS = {"ann": 0.8, "bob": 1.0, "cy": 0.9, "di": 1.1}
PHONES = 9  # the first is silence; each has one state


class Toy(NamedTuple):
    root: Path
    data: Path
    lang: Path
    ali: Path

    @property
    def inputs(self):
        return self.data, self.lang, self.ali


def random_gmms(random, sizes, dim):
    total = sum(sizes)
    weights = np.concatenate([random.dirichlet(np.ones(size)) for size in sizes])
    return Gmms(np.cumsum([0, *sizes]), weights, random.normal(size=(total, dim)), random.uniform(0.5, 2, (total, dim)))


def utterance(random, means, extra=0):
    """Features of the reference speaker, and their alignment."""
    phones = np.concatenate([[0], random.permutation(np.arange(1, PHONES)), [0]])
    alignment = np.concatenate([[2 * phone + 2] + [2 * phone + 1] * 7 for phone in phones]).astype(np.int32)
    features = np.pad(means[(alignment - 1) // 2], ((0, 0), (0, extra)))
    return features + random.normal(size=features.shape), alignment


def make_toy(root, warps=WARPS, utterances=3, pitch=0, cmvn_opts=""):
    random = np.random.default_rng(0)
    toy = Toy(root, root / "data", root / "lang", root / "ali")
    means = random.normal(size=(PHONES, 13)) * 30 / (1 + np.arange(13) / 2)
    pipeline = Pipeline(13 + pitch, norm_vars="norm-vars" in cmvn_opts)
    spoken = [utterance(random, means, pitch) for _ in range(30)]
    stats = cmvn_stats([features for features, _ in spoken], 13 + pitch)
    frames = np.concatenate([pipeline(features, stats) for features, _ in spoken])
    pdfs = (np.concatenate([alignment for _, alignment in spoken]) - 1) // 2
    own = [frames[pdfs == pdf] for pdf in range(PHONES)]
    precisions = 1 / np.array([each.var(axis=0) for each in own])
    gmms = Gmms(np.arange(PHONES + 1), np.ones(PHONES), np.array([each.mean(axis=0) for each in own]), precisions)
    hmm = (HmmState(0, 0, ((0, 0.5), (1, 0.5))), HmmState(-1, -1, ()))
    states = np.array([[phone + 1, 0, phone, phone] for phone in range(PHONES)])
    transitions = Transitions(dict.fromkeys(range(1, PHONES + 1), hmm), states, np.log([1] + [0.5] * 2 * PHONES))
    write_model(toy.ali / "final.mdl", AcousticModel(transitions, gmms))

    utt2spk = {}
    target = Wspecifier(str(root / "feats.ark"), str(toy.data / "feats.scp"))
    with open_table(target) as table, open_archive(toy.ali / "ali.1.gz") as alignments:
        for speaker, warp in warps.items():
            unwarp = np.eye(13 + pitch)
            unwarp[:13, :13] = np.linalg.inv(warp_matrix(CONFIG, warp))
            for number in range(utterances):
                features, alignment = utterance(random, means, pitch)
                key = f"{speaker}-{number}"
                utt2spk[key] = speaker
                table.write(key, features @ unwarp.T + 5)
                alignments.write(key, alignment)
    write_map(toy.data / "utt2spk", utt2spk)
    write_map(toy.data / "text", dict.fromkeys(utt2spk, "A"))
    files = {
        "ali/num_jobs": "1",
        "ali/cmvn_opts": cmvn_opts,
        "lang/phones/silence.csl": "1",
        "conf/mfcc.conf": "--use-energy=false",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return toy
