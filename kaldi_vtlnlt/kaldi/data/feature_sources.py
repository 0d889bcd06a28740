"""Where warped features come from: audio, stored filterbank energies, or stored features and a matrix.

Every source is used in the same way. `analyse` does the work that does not depend on the warp, once per utterance.
Its result, an `Analysis`, then gives features under any warp factor:

    data = source.read(data_dir)
    with source.open(data.table) as analyse:
        for analysis in analyse(utterance):
            features = source.features(analysis, warp)  # (frames, source.dim)

To limit memory, long audio gives one `Analysis` for every few minutes. For a single warp, `open_extractor` does both
steps.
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
# Returns an utterance's features. It calls the function that looks up the warp only if the utterance has frames.
Extractor = Callable[[StoredUtterance, Callable[[], float]], LongMatrix]

_PART_FRAMES = 12_000  # the last part of an utterance has up to twice as many


@dataclass(frozen=True)
class AudioSource:
    """Computes warped features from audio, with a front end that applies the warp during feature extraction."""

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

    def reader(self, table: Path) -> AudioReader:
        return AudioReader(table, self.frontend.config, self.channel, self.as_recorded)

    def unwarped(self, samples: np.ndarray, utterance: StoredUtterance) -> LongMatrix:
        """Compute an utterance's unwarped features from audio `samples` that are already in memory."""
        return self.long_features(self.frontend.analyse_in_runs([samples], _dither_seed(utterance)), lambda: 1.0)

    @contextmanager
    def open(self, table: Path) -> Iterator[Analyser]:
        reader = self.reader(table)

        def analyse(utterance: StoredUtterance) -> Iterator[Analysis]:
            parts = self.frontend.analyse_in_runs(reader.blocks(utterance), _dither_seed(utterance), _PART_FRAMES)
            return (part for part in parts if not was_skipped(utterance.key))

        yield analyse

    @contextmanager
    def open_extractor(self, table: Path) -> Iterator[Extractor]:
        reader = self.reader(table)

        def extract(utterance: StoredUtterance, warp: Callable[[], float]) -> LongMatrix:
            runs = self.frontend.analyse_in_runs(reader.blocks(utterance), _dither_seed(utterance))
            features = self.long_features((run for run in runs if not was_skipped(utterance.key)), warp)
            return LongMatrix() if was_skipped(utterance.key) else features

        yield extract

    def long_features(self, runs: Iterable[Analysis], warp: Callable[[], float]) -> LongMatrix:
        """Compute the warped feature matrix of a whole utterance, applying --subtract-mean over all its frames.

        `runs` holds the front end's warp-independent results for consecutive blocks of frames. `warp()` returns the
        warp factor, and is called only if the utterance has frames.
        """
        features = LongMatrix(self.frontend.features_with_mean(run, warp()) for run in runs if len(run.values))
        if not (self.frontend.config.subtract_mean and features.rows):
            return features
        total = np.zeros(self.dim, np.float32)
        for block in features.blocks():
            # Row by row, to round exactly like a single sum over all frames.
            total = np.vstack([total, block]).sum(axis=0)
        return LongMatrix(block - total / features.rows for block in features.blocks())


def _dither_seed(utterance: StoredUtterance) -> int:
    """Return a dither seed derived from the utterance id, so that features do not depend on the split into jobs."""
    return zlib.crc32(to_bytes(utterance.key))


@dataclass(frozen=True)
class FbankSource(AudioSource):
    """Computes warped features from stored fbank features, using interpolated filter energies (IFE)."""

    stored: FbankConfig  # configuration of the input features; the front end has that of the output

    def check(self, data: DataDir) -> None:
        """Refuse fbank features that are already warped, and warn if `data` records a different configuration.

        The recorded configuration is compared with `self.stored`, the one given by --from-fbank.
        """
        refuse_warped_data(data)
        problem = disagreement(data, self.stored, "--from-fbank")
        if problem:
            log.warning("%s Using --from-fbank, as requested.", problem)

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
    """Computes warped features by multiplying stored features by the matrix for a warp factor.

    Nothing needs precomputing, so an utterance's `Analysis` (the warp-independent result) holds its stored features.
    """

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
    """Return an object that computes warped features with the front end `name`, the value of --frontend.

    The object reads audio, or stored fbank features if `from_fbank`, the path of their configuration file, is given.
    `order` is the model order of an MVDR front end.
    """
    config = config_file.config
    channel = config_file.chosen_channel(channel)
    if not choose(FRONTENDS, name, "front end").default_order:
        warn_unused(f"with --frontend={name}, which is not an MVDR front end", order=order)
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

    default: float  # used only if there is no table
    name: str  # of the table, for messages
    warps: Mapping[str, float] | None

    @classmethod
    def read(cls, vtln_warp: float, vtln_map: PathLike | None) -> WarpMap:
        require(vtln_warp == 1 or not vtln_map, "pass --vtln-warp or --vtln-map, not both.")
        default = check_warp(vtln_warp, "--vtln-warp")
        warps = read_warps(vtln_map) if vtln_map else None
        return cls(default, str(vtln_map), warps)

    def keys_for(self, utt2spk: Mapping[str, str]) -> dict[str, str]:
        """Map each utterance to its key in the table of warps, which is either its utterance id or its speaker id."""
        if self.warps is None:
            return dict(utt2spk)
        file_name = Path(table_name(self.name)).name
        by_utterance = None
        # Trust a file name that starts with spk2 or utt2, unless none of the keys is of that kind.
        if file_name.startswith("spk2") and not self.warps.keys().isdisjoint(utt2spk.values()):
            by_utterance = False
        elif file_name.startswith("utt2") and not self.warps.keys().isdisjoint(utt2spk):
            by_utterance = True
        return lookup_keys(self.warps, utt2spk, self.name, by_utterance)

    def warp(self, key: str, hint: str = "") -> float:
        """Return the warp for `key`. If the table lacks the key, raise a `VtlnError` with `hint` appended."""
        if self.warps is None:
            return self.default
        if key not in self.warps:
            raise VtlnError(f"{self.name}: there is no warp for {key}.{hint}")
        return self.warps[key]


NO_WARP = WarpMap(default=1.0, name="", warps=None)


def mention_warp_tables(directory: Path, instead: str, applied: PathLike | None = None) -> None:
    """Warn if a data directory has a spk2warp or utt2warp that is not applied. Kaldi's make_mfcc.sh would apply it.

    Args:
        directory: The data directory.
        instead: A sentence for the warning, on what is done instead or on how to apply the table.
        applied: The command's --vtln-map. There is no warning about the table that it names.
    """
    applied_file = file_behind(table_name(applied)) if applied else None
    for name in WARP_TABLES:
        table = directory / name
        if not table.exists():
            continue
        if not (applied_file and Path(applied_file).exists() and table.samefile(applied_file)):
            log.warning("%s is not applied. %s", table, instead)
