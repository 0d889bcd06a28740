"""`formant-warps`: peak alignment, where the warp is a ratio of third formants."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..kaldi.data.datadir import DataDir
from ..kaldi.data.feature_config import config_to_make
from ..kaldi.data.feature_sources import mention_warp_tables
from ..kaldi.tables.options import DEFAULT_MFCC_CONFIG
from ..options import with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require, warn_about
from ..support.sampling import evenly_spaced
from ..support.textfile import write_map
from ..vtln.formants import speakers_f3
from ..warping.functions import MAX_WARP, MIN_WARP

_REFERENCE_SPEAKERS = 100


@with_shared_options
def formant_warps(
    reference_dir: PathLike,
    data_dir: PathLike,
    spk2warp_out: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    channel: int | None = None,
) -> dict[str, float]:
    """Find warps by aligning third formants.

    A speaker's warp is the median third formant of the reference speakers over the speaker's own. Both come from the
    audio. With adapt-means --warps --method=index-mapping, this is peak alignment.

    Args:
        reference_dir: The data directory of the reference speakers, such as those the model was trained on.
        data_dir: The data directory of the speakers whose warps are wanted.
        spk2warp_out: The file of warps to write.

    Options:
        mfcc_config: The compute-mfcc-feats configuration, which gives the sampling rate and the frames (by default
            conf/mfcc.conf in each directory, or else in the working directory).
        {channel}

    Returns:
        The warp of each speaker.

    Example:
        kaldi-vtlnlt formant-warps data/train data/kids exp/spk2warp
    """
    data_config = config_to_make(data_dir, mfcc_config, None)
    reference_config = data_config
    if not mfcc_config and any((place / DEFAULT_MFCC_CONFIG).exists() for place in (Path(reference_dir), Path())):
        reference_config = config_to_make(reference_dir, None, None)
    reference = DataDir.read(reference_dir, audio=True)
    data = DataDir.read(data_dir, audio=True)
    configs = [data_config.name, reference_config.name]
    refuse_overwrite([spk2warp_out], [*configs, *reference.path.iterdir(), *data.path.iterdir()])
    for directory in dict.fromkeys([reference.path, data.path]):
        mention_warp_tables(directory, "Formants are measured in the audio as it is.")

    reference_speakers = evenly_spaced(reference.speakers, _REFERENCE_SPEAKERS)
    reference_medians = speakers_f3(reference.table, reference_speakers, reference_config, channel)
    require(reference_medians, f"{reference.table}: no vowels were found.")
    reference_f3 = np.median(list(reference_medians.values()))
    medians = speakers_f3(data.table, data.speakers, data_config, channel)

    warps = {speaker.name: 1.0 for speaker in data.speakers}
    for name, speaker_f3 in medians.items():
        warps[name] = round(float(np.clip(reference_f3 / speaker_f3, MIN_WARP, MAX_WARP)), 2)
    warn_about([name for name in warps if name not in medians], "speakers have no vowels, and get a warp of 1")
    write_map(spk2warp_out, warps)
    return warps
