"""Large data directories for the benchmarks, made by listing the reference children again under new ids."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from kaldi_vtlnlt.kaldi.data.writing import write_speakers
from kaldi_vtlnlt.kaldi.model.expdir import copy_system, read_alignments
from kaldi_vtlnlt.kaldi.tables.writing import open_archive
from kaldi_vtlnlt.support.textfile import read_map, write_lines, write_map

SOURCE = Path("data/children")


def replicate(ali_dir: Path, copies: int, out: Path, speaker_of: Callable[[int, str], str] | None = None) -> None:
    """Write `out/data`, and `out/ali` in two jobs. `speaker_of` names the speaker of the n-th utterance."""
    feats = read_map(SOURCE / "feats.scp")
    cmvn = read_map(SOURCE / "cmvn.scp")
    speakers = read_map(SOURCE / "utt2spk")
    alignments = dict(read_alignments(ali_dir))

    originals = {}  # the reference utterance behind each new one
    utt2spk = {}
    for copy in range(copies):
        for key in alignments:
            number = len(utt2spk)
            speaker = f"{copy:03}x{speakers[key]}"
            if speaker_of:
                speaker = speaker_of(number, speaker)
            name = f"{speaker}-{number:06}"
            originals[name] = key
            utt2spk[name] = speaker
    write_map(out / "data/feats.scp", {name: feats[key] for name, key in originals.items()})
    write_map(out / "data/cmvn.scp", {utt2spk[name]: cmvn[speakers[key]] for name, key in originals.items()})
    write_speakers(out / "data", utt2spk)

    new_speakers = sorted(set(utt2spk.values()))
    middle = new_speakers[len(new_speakers) // 2]
    first_half = [name for name in sorted(originals) if utt2spk[name] < middle]
    second_half = [name for name in sorted(originals) if utt2spk[name] >= middle]
    for job, names in enumerate([first_half, second_half], start=1):
        write_map(out / f"half{job}/feats.scp", {name: feats[originals[name]] for name in names})
        write_speakers(out / f"half{job}", {name: utt2spk[name] for name in names})
        with open_archive(out / f"ali/ali.{job}.gz") as archive:
            for name in names:
                archive.write(name, alignments[originals[name]])
    copy_system(ali_dir, out / "ali")
    write_lines(out / "ali/num_jobs", [2])
