"""`make-feats`: a data directory with features from any front end."""

from __future__ import annotations

from pathlib import Path

from ..kaldi.data.datadir import archives_of
from ..kaldi.data.feature_config import config_to_make
from ..kaldi.data.feature_sources import FbankSource, WarpMap, frontend_source, mention_warp_tables
from ..kaldi.data.feature_writing import complete_data_dir, compute_features, describe_features
from ..kaldi.data.writing import staged_data_dir
from ..kaldi.results import check_warp_function
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite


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
        written = compute_features(data, source, warps, out, final=new_data_dir, nj=nj, cmd=cmd)
        complete_data_dir(written, data, warping)
        describe_features(out, config_file, channel)
