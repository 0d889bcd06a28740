"""A feature configuration as an entry of one of our JSON records."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..support.errors import VtlnError
from .comparison import feature_type
from .config import FbankConfig, FeatureConfig, MfccConfig


def encode_config(config: FeatureConfig) -> dict[str, Any]:
    return {"type": feature_type(config), "options": asdict(config)}


def decode_config(entry: Any, where: object) -> FeatureConfig:
    """The inverse of `encode_config`. `where` names the record's file, for messages."""
    try:
        kind = FbankConfig if entry["type"] == "fbank" else MfccConfig
        return kind(**entry["options"])
    except (KeyError, TypeError, VtlnError) as error:
        raise VtlnError(f"{where}: the entry 'features' is damaged: {error}") from error
