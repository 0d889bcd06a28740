"""Features from any front end: `compute-feats` writes a table, and `make-feats` a data directory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..frontends.base import Analysis
from ..frontends.ife import analysis_of_fbank
from ..kaldi.data.datadir import Speaker, archives_of, read_audio_utterances
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.warped import sign_of_warping
from ..kaldi.data.writing import staged_data_dir
from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.reading import entry_file, is_rspecifier, parse_rspecifier, read_table, read_text_table, table_name
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import read_matrix
from ..kaldi.tables.writing import Wspecifier, write_matrices
from ..speech.feature_writer import merge_features, open_features
from ..speech.sources import AudioSource, FbankSource, frontend_source
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log, require, warn_about
from ..support.processes import single_blas_thread
from ..support.textfile import write_lines
from ..warping.functions import check_warp
from .matrices import read_warps


@dataclass(frozen=True)
class _WarpMap:
    default: float
    name: str
    warps: Mapping[str, float] | None

    @classmethod
    def read(cls, vtln_warp: float, vtln_map: PathLike | None) -> _WarpMap:
        require(vtln_warp == 1 or not vtln_map, "pass --vtln-warp or --vtln-map, not both.")
        return cls(check_warp(vtln_warp, "--vtln-warp"), str(vtln_map), read_warps(vtln_map) if vtln_map else None)

    def warp(self, utterance: str, speaker: str | None) -> float:
        if self.warps is None:
            return self.default
        key = utterance if utterance in self.warps or speaker is None else speaker
        hint = " If its keys are speakers, pass --utt2spk." if speaker is None else ""
        require(key in self.warps, f"{self.name}: there is no warp for {key}.{hint}")
        return self.warps[key]


def compute_feats(
    rspecifier: PathLike,
    feats_wspecifier: str,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike = "conf/mfcc.conf",
    fbank_config: PathLike | None = None,
    vtln_warp: float = 1.0,
    vtln_map: PathLike | None = None,
    utt2spk: PathLike | None = None,
    segments: PathLike | None = None,
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    from_fbank: PathLike | None = None,
) -> None:
    """From a `wav.scp`, or with `from_fbank` from a table of filterbank features, to a table of features."""
    outputs = Wspecifier.parse(feats_wspecifier).files
    inputs = (rspecifier, mfcc_config, fbank_config, vtln_map, utt2spk, segments, from_fbank)
    refuse_overwrite(outputs, [file_behind(table_name(name)) for name in inputs if name])
    config, _ = read_feature_config(mfcc_config, fbank_config)
    source = frontend_source(frontend, config, warp_function, order, channel, from_fbank)
    warps, speakers = _WarpMap.read(vtln_warp, vtln_map), read_text_table(utt2spk) if utt2spk else {}
    empty = []

    def features() -> Iterator[tuple[str, np.ndarray]]:
        for key, analysis in _analyses(source, str(rspecifier), segments, outputs):
            require(not utt2spk or key in speakers, f"{utt2spk}: there is no speaker for utterance {key}.")
            if not len(analysis.values):
                empty.append(key)
            yield key, source.features(analysis, warps.warp(key, speakers.get(key)))

    with single_blas_thread():
        count = write_matrices(feats_wspecifier, features())
    warn_about(empty, "utterances are shorter than one frame, and get an empty matrix")
    log.info("Wrote the features of %d utterances.", count)


def _analyses(
    source: AudioSource, rspecifier: str, segments: PathLike | None, outputs: list[str | None]
) -> Iterator[tuple[str, Analysis]]:
    if isinstance(source, FbankSource):
        require(not segments, "--segments cuts audio, and does not go with --from-fbank.")
        for key, features in read_table(rspecifier, read_matrix, outputs):
            require(
                features.shape[1] in (0, source.stored.dim),
                f"{rspecifier}: utterance {key} has {features.shape[1]} columns,"
                f" but --from-fbank gives {source.stored.dim}.",
            )
            yield key, analysis_of_fbank(features.astype(np.float32), source.stored)
        return
    require(
        not is_rspecifier(rspecifier) or parse_rspecifier(rspecifier)[0] == "scp",
        f"{rspecifier}: audio is read through a wav.scp. Write scp:FILE, and cut it with --segments.",
    )
    utterances = read_audio_utterances(rspecifier, segments).values()
    require(utterances, f"{rspecifier}: there are no utterances.")
    refuse_overwrite(outputs, [entry_file(utterance.entry) for utterance in utterances])
    with source.open(Path(table_name(rspecifier))) as analyse:
        for utterance in utterances:
            yield utterance.key, analyse(utterance)


@dataclass(frozen=True)
class _ExtractTask:
    source: AudioSource
    table: Path
    warps: _WarpMap

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        with self.source.open(self.table) as analyse, open_features(directory, self.source.dim) as writer:
            for speaker in speakers:
                features = (
                    self.source.features(analyse(each), self.warps.warp(each.key, speaker.name))
                    for each in speaker.utterances
                )
                writer.write_speaker(speaker, features)


def make_feats(
    data_dir: PathLike,
    new_data_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike = "conf/mfcc.conf",
    fbank_config: PathLike | None = None,
    vtln_warp: float = 1.0,
    vtln_map: PathLike | None = None,
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    from_fbank: PathLike | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """A copy of a data directory with features and CMVN statistics, split by speaker into jobs."""
    refuse_overwrite([new_data_dir], [data_dir])
    config, _ = read_feature_config(mfcc_config, fbank_config)
    source = frontend_source(frontend, config, warp_function, order, channel, from_fbank)
    data, warps = source.read(data_dir), _WarpMap.read(vtln_warp, vtln_map)
    refuse_overwrite([Path(new_data_dir) / "feats.ark"], archives_of(data.speakers))
    is_warped = bool(vtln_map) or vtln_warp != 1
    if from_fbank:
        sign = sign_of_warping(data)
        require(not sign, f"{data_dir}: its features are warped already: {sign}.")
    elif not is_warped and (data.path / "spk2warp").exists():
        log.warning("%s/spk2warp is not applied unless you pass it as --vtln-map.", data_dir)
    with staged_data_dir(new_data_dir) as out:
        jobs = run_by_speaker(_ExtractTask(source, data.table, warps), data.speakers, out, "feats", nj, cmd)
        warping = {"source": data.path.absolute(), "warps": warps.warps or vtln_warp} if is_warped else None
        merge_features(jobs, data, out, new_data_dir, warping)
        write_lines(out / "frame_shift", [f"{config.frame_shift / 1000:g}"])
