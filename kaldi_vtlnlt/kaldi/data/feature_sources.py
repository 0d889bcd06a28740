"""Where warped features come from: audio, stored filterbank energies, or stored features and a matrix.

Every source is used in the same way. An utterance is analysed once, and then gives features under any warp:

    data = source.read(data_dir)
    with source.open(data.table) as analyse:
        for analysis in analyse(utterance):
            features = source.features(analysis, warp)  # (frames, source.dim)

Long audio comes in parts of a few minutes, which bounds the memory. For one warp, `open_extractor` does both steps.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...audio.faults import was_skipped
from ...frontends import FRONTENDS, make_frontend
from ...frontends.base import Analysis, Frontend
from ...frontends.ife import analysis_of_fbank
from ...options import warn_unused
from ...support.atomic import PathLike
from ...support.errors import VtlnError, choose, log, require
from ...support.spool import LongMatrix
from ...support.textfile import to_bytes
from ...warping.config import FbankConfig, FeatureConfig
from ...warping.functions import check_warp
from ...warping.matrices import WarpFamily, apply_transform
from ..tables.options import ConfigFile, read_fbank_config
from ..tables.reading import read_warps, table_name
from ..tables.streams import file_behind
from .datadir import DataDir, FeatureReader, StoredUtterance, lookup_keys
from .feature_config import WARP_TABLES, disagreement, refuse_warped_data
from .recordings import AudioReader, ChannelChoice

# Reads an utterance, and does all the work that does not depend on the warp.
Analyser = Callable[[StoredUtterance], Iterable[Analysis]]
# Gives an utterance's features. It asks for the warp only if there are frames.
Extractor = Callable[[StoredUtterance, Callable[[], float]], LongMatrix]

_PART_FRAMES = 12_000  # the last part of an utterance has up to twice as many


@dataclass(frozen=True)
class AudioSource:
    """Audio, which a front end warps as it computes the features."""

    frontend: Frontend
    channel: ChannelChoice
    as_recorded: bool = field(default=False, kw_only=True)  # see `AudioReader`

    @property
    def dim(self) -> int:
        return self.frontend.config.dim

    def features(self, analysis: Analysis, warp: float) -> np.ndarray:
        return self.frontend.features(analysis, warp)

    def read(self, data_dir: PathLike) -> DataDir:
        return DataDir.read(data_dir, audio=True)

    @contextmanager
    def open(self, table: Path) -> Iterator[Analyser]:
        reader = AudioReader(table, self.frontend.config, self.channel, self.as_recorded)

        def analyse(utterance: StoredUtterance) -> Iterator[Analysis]:
            parts = self.frontend.analyse_in_runs(reader.blocks(utterance), _dither_seed(utterance), _PART_FRAMES)
            return (part for part in parts if not was_skipped(utterance.key))

        yield analyse

    @contextmanager
    def open_extractor(self, table: Path) -> Iterator[Extractor]:
        reader = AudioReader(table, self.frontend.config, self.channel, self.as_recorded)

        def extract(utterance: StoredUtterance, warp: Callable[[], float]) -> LongMatrix:
            runs = self.frontend.analyse_in_runs(reader.blocks(utterance), _dither_seed(utterance))
            features = self.long_features((run for run in runs if not was_skipped(utterance.key)), warp)
            return LongMatrix() if was_skipped(utterance.key) else features

        yield extract

    def long_features(self, runs: Iterable[Analysis], warp: Callable[[], float]) -> LongMatrix:
        """Make the features of an utterance that was analysed in parts."""
        features = LongMatrix(self.frontend.features_with_mean(run, warp()) for run in runs if len(run.values))
        if not (self.frontend.config.subtract_mean and features.rows):
            return features
        total = np.zeros(self.dim, np.float32)
        for block in features.blocks():
            total = np.vstack([total, block]).sum(axis=0)  # row by row, so it rounds as one sum over all does
        return LongMatrix(block - total / features.rows for block in features.blocks())


def _dither_seed(utterance: StoredUtterance) -> int:
    """Go by the key, so that features do not depend on the job that makes them."""
    return zlib.crc32(to_bytes(utterance.key))


@dataclass(frozen=True)
class FbankSource(AudioSource):
    """Stored fbank features in place of audio. They hold the filter energies, which are all that IFE needs."""

    stored: FbankConfig  # of the features that are read; the front end has that of the features to be made

    def check(self, data: DataDir) -> None:
        """Refuse features that are warped already, and warn if their directory describes them otherwise."""
        refuse_warped_data(data)
        problem = disagreement(data, self.stored, "--from-fbank")
        if problem:
            log.warning("%s Going by --from-fbank, as asked.", problem)

    def read(self, data_dir: PathLike) -> DataDir:
        return DataDir.read(data_dir)

    @contextmanager
    def open(self, table: Path) -> Iterator[Analyser]:
        with FeatureReader(table, self.stored.dim, "--from-fbank gives") as reader:

            def analyse(utterance: StoredUtterance) -> list[Analysis]:
                return [analysis_of_fbank(reader.features(utterance), self.stored)]

            yield analyse

    @contextmanager
    def open_extractor(self, table: Path) -> Iterator[Extractor]:
        with self.open(table) as analyse:
            yield lambda utterance, warp: self.long_features(analyse(utterance), warp)


@dataclass(frozen=True)
class MatrixSource:
    """Stored features, which a matrix warps. The analysis of an utterance is just its features."""

    family: WarpFamily

    @property
    def dim(self) -> int:
        return self.family.dim

    def features(self, analysis: Analysis, warp: float) -> np.ndarray:
        features = analysis.values.reshape(-1, self.dim)  # Kaldi's empty matrix has no columns
        return apply_transform(self.family.cached_static(warp), features)

    def read(self, data_dir: PathLike) -> DataDir:
        return DataDir.read(data_dir)

    @contextmanager
    def open(self, table: Path) -> Iterator[Analyser]:
        with FeatureReader(table, self.dim) as reader:

            def analyse(utterance: StoredUtterance) -> list[Analysis]:
                features = reader.features(utterance)
                return [Analysis(features, log_energy=np.zeros(len(features)))]  # any energy is in the features

            yield analyse


def frontend_source(
    name: str,
    config_file: ConfigFile[FeatureConfig],
    *,
    warp_function: str | None,
    order: int | None,
    channel: int | None,
    from_fbank: PathLike | None = None,
) -> AudioSource:
    """Put the front end `name` on audio, or on stored filterbank features whose configuration is `from_fbank`."""
    config = config_file.config
    channel = config_file.chosen_channel(channel)
    if not choose(FRONTENDS, name, "front end").default_order:
        warn_unused(f"with --frontend={name}, which is no MVDR front end", order=order)
        order = None
    frontend = make_frontend(name, config, warp_function, order)
    if not from_fbank:
        return AudioSource(frontend, channel)
    stored = read_fbank_config(from_fbank)
    require(name == "ife", "--from-fbank needs --frontend=ife: the other front ends need the audio.")
    same_filters = np.array_equal(stored.filter_centres, config.filter_centres)
    same_spectrum = stored.use_power == getattr(config, "use_power", True)  # MFCCs always come from the power
    require(
        same_filters and same_spectrum and not stored.subtract_mean,
        f"{from_fbank}: its filter energies are not those of the features to be made.",
    )
    require(stored.use_energy or not config.use_energy, f"{from_fbank}: it stores no energy. Set --use-energy=false.")
    return FbankSource(frontend, channel, stored)


@dataclass(frozen=True)
class WarpMap:
    """One warp for all utterances, or a table of warps."""

    default: float  # holds only where there is no table
    name: str  # of the table, for messages
    warps: Mapping[str, float] | None

    @classmethod
    def read(cls, vtln_warp: float, vtln_map: PathLike | None) -> WarpMap:
        require(vtln_warp == 1 or not vtln_map, "pass --vtln-warp or --vtln-map, not both.")
        default = check_warp(vtln_warp, "--vtln-warp")
        warps = read_warps(vtln_map) if vtln_map else None
        return cls(default, str(vtln_map), warps)

    def keys_for(self, utt2spk: Mapping[str, str]) -> dict[str, str]:
        """Find the key under which each utterance looks up its warp: its own, or its speaker's."""
        if self.warps is None:
            return dict(utt2spk)
        file_name = Path(table_name(self.name)).name
        by_utterance = None
        # The name counts unless the content plainly contradicts it.
        if file_name.startswith("spk2") and not self.warps.keys().isdisjoint(utt2spk.values()):
            by_utterance = False
        elif file_name.startswith("utt2") and not self.warps.keys().isdisjoint(utt2spk):
            by_utterance = True
        return lookup_keys(self.warps, utt2spk, self.name, by_utterance)

    def warp(self, key: str, hint: str = "") -> float:
        """Look up a warp. `hint` ends the message if the table lacks the key."""
        if self.warps is None:
            return self.default
        if key not in self.warps:
            raise VtlnError(f"{self.name}: there is no warp for {key}.{hint}")
        return self.warps[key]


NO_WARP = WarpMap(default=1.0, name="", warps=None)


def mention_warp_tables(directory: Path, instead: str, applied: PathLike | None = None) -> None:
    """Warn of a warp table in a data directory. Kaldi's make_mfcc.sh would apply it, but we apply none unasked.

    Args:
        directory: The data directory.
        instead: A sentence on what happens, or on how to apply the table.
        applied: The command's --vtln-map, which may be such a table.
    """
    applied_file = file_behind(table_name(applied)) if applied else None
    for name in WARP_TABLES:
        table = directory / name
        if not table.exists():
            continue
        if not (applied_file and Path(applied_file).exists() and table.samefile(applied_file)):
            log.warning("%s is not applied. %s", table, instead)
