"""`split-data`: divide a data directory among jobs, for scripts that run without Kaldi's utils/."""

from __future__ import annotations

from pathlib import Path

from ..kaldi.data.datadir import group_by_speaker, read_utt2spk
from ..kaldi.data.writing import split_like_kaldi
from ..support.atomic import PathLike, refuse_foreign, refuse_overwrite, staged_directory
from ..support.errors import require
from ..support.textfile import fields, read_map, write_lines, write_map

_BY_UTTERANCE = ("feats.scp", "text", "segments", "utt2dur", "utt2num_frames", "utt2warp", "vad.scp")
_BY_SPEAKER = ("cmvn.scp", "spk2gender", "spk2warp")
_BY_RECORDING = ("wav.scp", "reco2file_and_channel")


def split_data(data_dir: PathLike, out_dir: PathLike, *, nj: int = 4) -> None:
    """Split a data directory by speaker, as Kaldi's utils/split_data.sh does.

    Args:
        data_dir: The data directory to split.
        out_dir: The output directory. It gets the subdirectories 1 to `nj`, each with the tables of its speakers.

    Options:
        nj: The number of parts. There must be at least as many speakers.

    Raises:
        VtlnError: If there are too few speakers, or `out_dir` holds anything but an earlier split.

    Example:
        kaldi-vtlnlt split-data --nj=4 data/kids data/kids/split4
    """
    data, out = Path(data_dir), Path(out_dir)
    refuse_overwrite([out], [data], may_hold=False)
    require((data / "utt2spk").exists(), f"{data}/utt2spk: no such file.")
    utt2spk = read_utt2spk(data, [])
    num_speakers = len(set(utt2spk.values()))
    require(1 <= nj <= num_speakers, f"--nj={nj}: it must lie between 1 and the {num_speakers} speakers of {data}.")
    if not all(path.name.isdigit() and (path / "utt2spk").exists() for path in out.glob("[!.]*")):
        refuse_foreign(out, "split-data")
    names = (*_BY_UTTERANCE, *_BY_SPEAKER, *_BY_RECORDING)
    tables = {name: read_map(data / name, allow_empty=name == "text") for name in names if (data / name).exists()}

    with staged_directory(out, last=[], stale=["[0-9]*"]) as staging:
        for job, utterances in enumerate(split_like_kaldi(utt2spk, nj), 1):
            part = staging / str(job)
            part.mkdir()
            part_utt2spk = {key: utt2spk[key] for key in utterances}
            spk2utt = group_by_speaker(part_utt2spk)
            write_map(part / "utt2spk", part_utt2spk)
            write_lines(part / "spk2utt", [" ".join([speaker, *keys]) for speaker, keys in spk2utt.items()])
            recordings = utterances
            if "segments" in tables:
                recordings = [fields(tables["segments"][key])[0] for key in utterances if key in tables["segments"]]
            for name, table in tables.items():
                keys = utterances if name in _BY_UTTERANCE else spk2utt if name in _BY_SPEAKER else recordings
                write_map(part / name, {key: table[key] for key in keys if key in table})
