# The public names. Type checkers read this file, and so does lazy_loader at run time: a line here is all that a name
# needs to be importable from kaldi_vtlnlt and to stand in `__all__`.

from .adaptation.summary import Adaptation as Adaptation
from .commands.adapt import adapt as adapt
from .commands.adapt_means import adapt_means as adapt_means
from .commands.apply import apply as apply
from .commands.corpora import download_speechocean762 as download_speechocean762
from .commands.corpora import prepare_an4 as prepare_an4
from .commands.corpora import prepare_demo as prepare_demo
from .commands.corpora import prepare_speechocean762 as prepare_speechocean762
from .commands.corpora import prepare_tidigits as prepare_tidigits
from .commands.estimate import estimate as estimate
from .commands.evaluation import report as report
from .commands.evaluation import score as score
from .commands.features import compute_feats as compute_feats
from .commands.features import make_feats as make_feats
from .commands.graphs import make_grammar as make_grammar
from .commands.graphs import make_graph as make_graph
from .commands.graphs import prepare_lang as prepare_lang
from .commands.make_table import make_table as make_table
from .commands.matrices import list_choices as list_choices
from .commands.matrices import make_lvtln as make_lvtln
from .commands.matrices import make_transforms as make_transforms
from .commands.matrices import write_matrix as write_matrix
from .commands.perturb import perturb as perturb
from .commands.recognition import align as align
from .commands.recognition import decode as decode
from .commands.searches import fast_vtn as fast_vtn
from .commands.searches import formant_warps as formant_warps
from .commands.searches import search_warps as search_warps
from .commands.split_data import split_data as split_data
from .commands.subsets import add_noise as add_noise
from .commands.subsets import cut_words as cut_words
from .commands.subsets import subset_data as subset_data
from .commands.train_mono import train_mono as train_mono
from .commands.transform_feats import transform_feats as transform_feats
from .commands.warp_model import warp_model as warp_model
from .frontends import extract_features as extract_features
from .kaldi.model.gmm_files import read_model as read_model
from .kaldi.model.gmm_files import write_model as write_model
from .kaldi.results import VtlnResult as VtlnResult
from .kaldi.results import Warps as Warps
from .kaldi.tables.options import read_fbank_config as read_fbank_config
from .kaldi.tables.options import read_mfcc_config as read_mfcc_config
from .kaldi.tables.reading import read_matrices as read_matrices
from .kaldi.tables.writing import write_matrices as write_matrices
from .support.errors import VtlnError as VtlnError
from .vtln.estimator import VtlnEstimator as VtlnEstimator
from .vtln.means import map_adapt as map_adapt
from .vtln.streaming import StreamingEstimator as StreamingEstimator
from .warping.config import FbankConfig as FbankConfig
from .warping.config import MfccConfig as MfccConfig
from .warping.matrices import apply_transform as apply_transform
from .warping.matrices import warp_matrix as warp_matrix

# Declared and not imported, which keeps it out of `__all__`.
__version__: str
