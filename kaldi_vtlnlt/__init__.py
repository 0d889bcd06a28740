"""Vocal tract length normalisation for Kaldi.

The names in `__all__` and in `kaldi_vtlnlt.lhotse` are the public interface; all other modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .commands.adapt_means import adapt_means as adapt_means
    from .commands.apply import apply as apply
    from .commands.compute_feats import compute_feats as compute_feats
    from .commands.estimate import estimate as estimate
    from .commands.fast_vtn import fast_vtn as fast_vtn
    from .commands.formant_warps import formant_warps as formant_warps
    from .commands.list_choices import list_choices as list_choices
    from .commands.make_feats import make_feats as make_feats
    from .commands.make_lvtln import make_lvtln as make_lvtln
    from .commands.make_transforms import make_transforms as make_transforms
    from .commands.matrix import write_matrix as write_matrix
    from .commands.search_warps import search_warps as search_warps
    from .commands.transform_feats import transform_feats as transform_feats
    from .corpora.demo import prepare_demo as prepare_demo
    from .corpora.noise import add_noise as add_noise
    from .corpora.speechocean762 import download_speechocean762 as download_speechocean762
    from .corpora.speechocean762 import prepare_speechocean762 as prepare_speechocean762
    from .corpora.subsets import cut_words as cut_words
    from .corpora.subsets import subset_data as subset_data
    from .corpora.tidigits import prepare_tidigits as prepare_tidigits
    from .engine.align import align as align
    from .engine.decode import decode as decode
    from .engine.graph import make_grammar as make_grammar
    from .engine.graph import make_graph as make_graph
    from .engine.lang import prepare_lang as prepare_lang
    from .engine.train import train_mono as train_mono
    from .evaluation.report import report as report
    from .evaluation.scoring import score as score
    from .evaluation.table import make_table as make_table
    from .frontends import extract_features as extract_features
    from .kaldi.models.model import read_model as read_model
    from .kaldi.tables.options import read_fbank_config as read_fbank_config
    from .kaldi.tables.options import read_mfcc_config as read_mfcc_config
    from .kaldi.tables.reading import read_matrices as read_matrices
    from .kaldi.tables.writing import write_matrices as write_matrices
    from .speech.results import Warps as Warps
    from .speech.streaming import StreamingEstimator as StreamingEstimator
    from .support.errors import VtlnError as VtlnError
    from .warping.config import FbankConfig as FbankConfig
    from .warping.config import MfccConfig as MfccConfig
    from .warping.matrices import warp_matrix as warp_matrix
    from .warping.transforms import apply_transform as apply_transform

# Loaded on first use, so that a command starts with only what it needs.
_HOMES = {
    "prepare_demo": "corpora.demo",
    "add_noise": "corpora.noise",
    "download_speechocean762": "corpora.speechocean762",
    "prepare_speechocean762": "corpora.speechocean762",
    "cut_words": "corpora.subsets",
    "subset_data": "corpora.subsets",
    "prepare_tidigits": "corpora.tidigits",
    "align": "engine.align",
    "decode": "engine.decode",
    "make_grammar": "engine.graph",
    "make_graph": "engine.graph",
    "prepare_lang": "engine.lang",
    "train_mono": "engine.train",
    "report": "evaluation.report",
    "score": "evaluation.scoring",
    "make_table": "evaluation.table",
    "extract_features": "frontends",
    "read_model": "kaldi.models.model",
    "read_fbank_config": "kaldi.tables.options",
    "read_mfcc_config": "kaldi.tables.options",
    "read_matrices": "kaldi.tables.reading",
    "apply_transform": "warping.transforms",
    "write_matrices": "kaldi.tables.writing",
    "VtlnError": "support.errors",
    "FbankConfig": "warping.config",
    "MfccConfig": "warping.config",
    "warp_matrix": "warping.matrices",
    "adapt_means": "commands.adapt_means",
    "apply": "commands.apply",
    "compute_feats": "commands.compute_feats",
    "make_feats": "commands.make_feats",
    "estimate": "commands.estimate",
    "fast_vtn": "commands.fast_vtn",
    "formant_warps": "commands.formant_warps",
    "make_lvtln": "commands.make_lvtln",
    "make_transforms": "commands.make_transforms",
    "write_matrix": "commands.matrix",
    "list_choices": "commands.list_choices",
    "Warps": "speech.results",
    "search_warps": "commands.search_warps",
    "StreamingEstimator": "speech.streaming",
    "transform_feats": "commands.transform_feats",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
