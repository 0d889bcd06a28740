"""`compute-feats` and `make-feats`: features from audio, with any front end and warp."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..audio.faults import skipping_bad_audio, was_skipped
from ..frontends.ife import analysis_of_fbank
from ..kaldi.data.datadir import StoredUtterance, archives_of, read_audio_utterances
from ..kaldi.data.feature_config import config_to_make
from ..kaldi.data.feature_sources import AudioSource, FbankSource, WarpMap, frontend_source, mention_warp_tables
from ..kaldi.data.feature_writing import complete_data_dir, compute_features, describe_features, write_features
from ..kaldi.data.recordings import archived_utterances
from ..kaldi.data.writing import staged_data_dir
from ..kaldi.results import check_warp_function
from ..kaldi.tables.options import DEFAULT_MFCC_CONFIG, read_given_config
from ..kaldi.tables.reading import (
    entry_file,
    is_permissive,
    is_rspecifier,
    parse_rspecifier,
    read_table,
    read_text_table,
    table_name,
)
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import read_matrix
from ..kaldi.tables.writing import Wspecifier, open_table
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log, require, warn_about
from ..support.jobs import Jobs
from ..support.processes import single_blas_thread
from ..support.spool import LongMatrix


@with_shared_options
def compute_feats(
    rspecifier: PathLike,
    feats_wspecifier: str,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike = DEFAULT_MFCC_CONFIG,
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
    """Compute a table of features with any front end.

    Args:
        rspecifier: A wav.scp or an archive of audio, or with `from_fbank` a table of filterbank features.
        feats_wspecifier: Where to write the features.

    Options:
        {frontend}
        {config}
        {vtln_warps}
        utt2spk: An rspecifier or file. If given, `vtln_map` is keyed by speaker, and otherwise by utterance.
        segments: A Kaldi segments file, which cuts the recordings into utterances.

    Options for the front end:
        {frontend_settings}
        {from_fbank}

    Raises:
        VtlnError: An input is missing or malformed, an utterance has no warp or no speaker, the options are invalid or
            conflict, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt compute-feats --frontend=ife --vtln-warp=0.85 scp:wav.scp ark:feats.ark
    """
    target = Wspecifier.parse(feats_wspecifier)
    outputs = target.files
    inputs = (rspecifier, mfcc_config, fbank_config, vtln_map, utt2spk, segments, from_fbank)
    refuse_overwrite(outputs, [file_behind(table_name(name)) for name in inputs if name])
    config_file = read_given_config(None if mfcc_config == DEFAULT_MFCC_CONFIG else mfcc_config, fbank_config)
    source = frontend_source(
        frontend, config_file, warp_function=warp_function, order=order, channel=channel, from_fbank=from_fbank
    )
    warps = WarpMap.read(vtln_warp, vtln_map)
    if vtln_map:
        check_warp_function(vtln_map, source.frontend.warp_function)
    else:
        warn_unused("without --vtln-map", utt2spk=utt2spk)
        if vtln_warp == 1:
            warn_unused("without --vtln-warp or --vtln-map", warp_function=warp_function)
    speakers = read_text_table(utt2spk) if utt2spk else {}
    hint = " With --utt2spk its keys are speakers." if utt2spk else " If its keys are speakers, pass --utt2spk."

    def warp_of(key: str) -> float:
        require(not utt2spk or key in speakers, f"{utt2spk}: there is no speaker for utterance {key}.")
        return warps.warp(speakers.get(key, key), hint)

    if isinstance(source, FbankSource):
        require(not segments, "--segments cuts audio, and cannot be used with --from-fbank.")
        warn_unused("with --from-fbank, which reads no audio", channel=channel)
        matrices = _from_fbank(source, str(rspecifier), outputs, warp_of)
    else:
        matrices = _from_audio(source, str(rspecifier), segments, outputs, warp_of)
    input_file = file_behind(table_name(rspecifier))
    if input_file and not vtln_map:
        mention_warp_tables(Path(input_file).parent, "To apply it, pass it as --vtln-map.")

    empty_utterances = []
    with single_blas_thread(), open_table(target) as table:
        for key, features in matrices:
            table.write(key, features)
            if not features.rows:
                empty_utterances.append(key)
    warn_about(empty_utterances, "utterances are shorter than one frame, and get an empty matrix")
    log.info("Wrote the features of %d utterances.", len(table.offsets))


def _from_fbank(
    source: FbankSource, rspecifier: str, outputs: list[str | None], warp_of: Callable[[str], float]
) -> Iterator[tuple[str, LongMatrix]]:
    """Yield each utterance id and its features, computed from a table of fbank features.

    It is an error if the table refers to one of the files in `outputs`.
    """
    for key, features in read_table(rspecifier, read_matrix, outputs):
        columns = features.shape[1]
        require(
            columns in (0, source.stored.dim),  # Kaldi's empty matrix has no columns
            f"{rspecifier}: utterance {key} has {columns} columns, but --from-fbank gives {source.stored.dim}.",
        )
        analysis = analysis_of_fbank(features.astype(np.float32), source.stored)
        yield key, source.long_features([analysis], partial(warp_of, key))


def _from_audio(
    source: AudioSource,
    rspecifier: str,
    segments: PathLike | None,
    outputs: list[str | None],
    warp_of: Callable[[str], float],
) -> Iterator[tuple[str, LongMatrix]]:
    """Yield each utterance id and its features, computed from a table of audio.

    It is an error if the table refers to one of the files in `outputs`.
    """
    utterances: Iterable[StoredUtterance]
    if is_rspecifier(rspecifier) and parse_rspecifier(rspecifier).kind == "ark":
        utterances = archived_utterances(rspecifier, segments, outputs)
    else:
        utterances = read_audio_utterances(rspecifier, segments).values()
        refuse_overwrite(outputs, [entry_file(utterance.entry) for utterance in utterances])
    is_empty = True
    with source.open_extractor(Path(table_name(rspecifier))) as extract, skipping_bad_audio(is_permissive(rspecifier)):
        for utterance in utterances:
            is_empty = False
            features = extract(utterance, partial(warp_of, utterance.key))
            if not was_skipped(utterance.key):
                yield utterance.key, features
    require(not is_empty, f"{rspecifier}: there are no utterances.")


@with_shared_options
def make_feats(
    data_dir: PathLike,
    new_data_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike | None = None,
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
    """Write a data directory with features from any front end.

    It is a copy of `data_dir` with features and CMVN statistics. The work is split by speaker into jobs.

    Args:
        data_dir: A data directory with a wav.scp, or with `from_fbank` with filterbank features.
        new_data_dir: The data directory to write.

    Options:
        {frontend}
        {config_of_data}
        {vtln_warps}

    Options for the front end:
        {frontend_settings}
        {from_fbank}

    Options for jobs:
        {jobs}

    Raises:
        VtlnError: An input is missing or malformed, a speaker or utterance has no warp, the options are invalid or
            conflict, a job fails, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt make-feats --frontend=warped-mvdr --nj=4 data/kids data/kids_mvdr
    """
    refuse_overwrite([new_data_dir], [data_dir])
    config_file = config_to_make(data_dir, mfcc_config, fbank_config)
    source = frontend_source(
        frontend, config_file, warp_function=warp_function, order=order, channel=channel, from_fbank=from_fbank
    )
    data = source.read(data_dir)
    warps = WarpMap.read(vtln_warp, vtln_map)
    if vtln_map:
        check_warp_function(vtln_map, source.frontend.warp_function)
    refuse_overwrite([Path(new_data_dir) / "feats.ark"], archives_of(data.speakers))

    warping: dict[str, object] | None = None  # for warped.json, which keeps the features from being warped twice
    if vtln_map or vtln_warp != 1:
        warping = {"source": data.path.absolute(), "warps": warps.warps or vtln_warp}
    else:
        warn_unused("without --vtln-warp or --vtln-map", warp_function=warp_function)
    if isinstance(source, FbankSource):
        source.check(data)
    else:
        mention_warp_tables(data.path, "To apply it, pass it as --vtln-map.", applied=vtln_map)

    with staged_data_dir(new_data_dir) as out:
        features = compute_features(data, source, warps, Jobs(out, nj, cmd))
        written = write_features(features, data, out, final=new_data_dir)
        complete_data_dir(written, data, warping)
        describe_features(out, config_file, channel)
