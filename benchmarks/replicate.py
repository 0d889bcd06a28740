"""Large data directories for the benchmarks, made by listing the reference children again under new ids."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from kaldi_vtlnlt.kaldi.data.writing import write_speakers
from kaldi_vtlnlt.kaldi.models.expdir import alignment_files, copy_system
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers
from kaldi_vtlnlt.kaldi.tables.writing import open_archive
from kaldi_vtlnlt.support.textfile import read_map, write_lines, write_map

SOURCE = Path("data/children")


def replicate(ali_dir: Path, copies: int, out: Path, speaker_of: Callable[[int, str], str] | None = None) -> None:
    """Write `out/data`, and `out/ali` in two jobs. `speaker_of` names the speaker of the n-th utterance."""
    feats, cmvn, speakers = (read_map(SOURCE / name) for name in ("feats.scp", "cmvn.scp", "utt2spk"))
    alignments = {
        key: value for file in alignment_files(ali_dir) for key, value in read_table(f"ark:{file}", read_integers)
    }
    originals, utt2spk = {}, {}
    for copy in range(copies):
        for key in alignments:
            speaker = f"{copy:03}x{speakers[key]}"
            speaker = speaker_of(len(utt2spk), speaker) if speaker_of else speaker
            name = f"{speaker}-{len(utt2spk):06}"
            originals[name], utt2spk[name] = key, speaker
    write_map(out / "data/feats.scp", {name: feats[key] for name, key in originals.items()})
    write_map(out / "data/cmvn.scp", {utt2spk[name]: cmvn[speakers[key]] for name, key in originals.items()})
    write_speakers(out / "data", utt2spk)
    middle = sorted(set(utt2spk.values()))[len(set(utt2spk.values())) // 2]
    for job in (1, 2):
        own = [name for name in sorted(originals) if (utt2spk[name] < middle) == (job == 1)]
        write_map(out / f"half{job}/feats.scp", {name: feats[originals[name]] for name in own})
        write_speakers(out / f"half{job}", {name: utt2spk[name] for name in own})
        with open_archive(out / f"ali/ali.{job}.gz") as archive:
            for name in own:
                archive.write(name, alignments[originals[name]])
    copy_system(ali_dir, out / "ali")
    write_lines(out / "ali/num_jobs", [2])
