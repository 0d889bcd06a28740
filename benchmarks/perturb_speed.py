"""`perturb` against making the same copies with Kaldi, in one job each. Prints the table of docs/training.md.

Usage: python benchmarks/perturb_speed.py, with Kaldi's programs on the PATH or in a built KALDI_ROOT.
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import soundfile
from speed import SHARED, compare, use_kaldi

import kaldi_vtlnlt as vtln

MODEL = "exp/mono"


def write_plain_audio(data: Path, work: Path) -> None:
    """A wav.scp of WAV files, so that Kaldi's time does not include decoding FLAC."""
    lines = []
    for line in (data / "wav.scp").read_text().splitlines():
        key, *_, flac_file, _ = line.split()  # key flac -cds FILE |
        wav_file = work / f"{Path(flac_file).stem}.wav"
        if not wav_file.exists():
            soundfile.write(wav_file, *soundfile.read(flac_file, dtype="int16"))
        lines.append(f"{key} {wav_file}\n")
    (work / "wav.scp").write_text("".join(lines))


def kaldi_extracts(data: Path, work: Path) -> str:
    """The programs of steps/make_mfcc.sh, at the warps that `perturb` drew, and of steps/compute_cmvn_stats.sh."""
    return (
        f"compute-mfcc-feats --config=conf/mfcc.conf --vtln-map=ark:{data}/spk2warp --utt2spk=ark:{data}/utt2spk"
        f" scp:{work}/wav.scp ark:- | copy-feats --compress=true ark:- ark,scp:{work}/feats.ark,{work}/feats.scp"
        f" && compute-cmvn-stats --spk2utt=ark:{data}/spk2utt scp:{work}/feats.scp ark:{work}/cmvn.ark"
    )


def kaldi_aligns(data: Path, work: Path) -> str:
    """As steps/align_si.sh, which speed-perturbed copies need because their frames move."""
    word_ids = dict(line.split() for line in Path("data/lang/words.txt").read_text().splitlines())
    with open(work / "text.int", "w") as stream:
        for line in (data / "text").read_text().splitlines():
            key, *words = line.split()
            print(key, *(word_ids.get(word, word_ids["<UNK>"]) for word in words), file=stream)
    return (
        f"apply-cmvn --utt2spk=ark:{data}/utt2spk ark:{work}/cmvn.ark scp:{work}/feats.scp ark:- |"
        " add-deltas ark:- ark:- |"
        " gmm-align --transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40"
        f" {MODEL}/tree {MODEL}/final.mdl data/lang/L.fst ark:- ark:{work}/text.int 'ark:| gzip -c >{work}/ali.1.gz'"
    )


def main() -> None:
    use_kaldi()
    os.chdir(SHARED / "kaldi-reference")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        data = work / "data"
        vtln.perturb("data/children", data)
        write_plain_audio(data, work)

        ours = f"kaldi-vtlnlt perturb --nj=1 data/children {work}/ours"
        with_alignments = f"{ours} --ali-dir={MODEL}_ali_all --new-ali-dir={work}/ours_ali"
        extract = kaldi_extracts(data, work)
        print("| two copies of 44 minutes | `perturb` | Kaldi | ratio |\n| --- | --- | --- | --- |")
        compare("features and CMVN", ours, extract)
        compare("the same with alignments", with_alignments, f"{extract} && {kaldi_aligns(data, work)}")


if __name__ == "__main__":
    main()
