"""Split a data directory among jobs, as Kaldi's utils/split_data.sh does.

Usage: python3 local/split_data.py <data> <jobs>
"""

import sys
from pathlib import Path

from kaldi_vtlnlt.kaldi.data.writing import split_like_kaldi
from kaldi_vtlnlt.support.textfile import read_map, write_map

BY_UTTERANCE = ("utt2spk", "feats.scp", "text", "segments", "utt2dur", "utt2num_frames", "utt2warp")
BY_SPEAKER = ("spk2utt", "cmvn.scp", "spk2gender", "spk2warp")


def split_data(data: Path, num_jobs: int) -> None:
    tables = {name: read_map(data / name) for name in (*BY_UTTERANCE, *BY_SPEAKER, "wav.scp") if (data / name).exists()}
    for job, utterances in enumerate(split_like_kaldi(tables["utt2spk"], num_jobs), 1):
        speakers = {tables["utt2spk"][key] for key in utterances}
        recordings = set(utterances)
        if "segments" in tables:
            recordings = {tables["segments"][key].split()[0] for key in utterances}
        part = data / f"split{num_jobs}" / str(job)
        part.mkdir(parents=True, exist_ok=True)
        for names, keys in ((BY_UTTERANCE, set(utterances)), (BY_SPEAKER, speakers), (["wav.scp"], recordings)):
            for name in tables.keys() & names:
                write_map(part / name, {key: value for key, value in tables[name].items() if key in keys})


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    split_data(Path(sys.argv[1]), int(sys.argv[2]))
