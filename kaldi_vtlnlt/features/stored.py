"""A data directory's stored features, with their configuration and its matrices. It imports nothing of audio."""

from __future__ import annotations

from typing import NamedTuple

from ..kaldi.data.datadir import DataDir
from ..kaldi.data.feature_config import checked_dim, disagreement, stored_config, warn_if_warped
from ..kaldi.tables.options import ConfigFile
from ..support.atomic import PathLike
from ..warping.config import FeatureConfig
from ..warping.matrices import WarpFamily


class StoredFeatures(NamedTuple):
    data: DataDir
    config_file: ConfigFile[FeatureConfig]
    family: WarpFamily  # the matrices for features of this configuration and width

    @classmethod
    def read(
        cls,
        data_dir: PathLike,
        *,
        mfcc_config: PathLike | None,
        fbank_config: PathLike | None,
        method: str,
        warp_function: str,
    ) -> StoredFeatures:
        """Open the features. Refuse those that their configuration cannot give, and warn of any that seem warped."""
        data = DataDir.read(data_dir)
        config_file = stored_config(data, mfcc_config, fbank_config)
        warn_if_warped(data)
        dim = checked_dim(data, config_file.config, config_file.name)
        return cls(data, config_file, WarpFamily(config_file.config, method, warp_function, dim))

    @property
    def is_config_overruled(self) -> bool:
        """Whether an option gave another configuration than the directory records."""
        return bool(disagreement(self.data, self.config_file.config, self.config_file.name))
