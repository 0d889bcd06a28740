"""Models and the directories that hold them: GMMs, transitions, graphs, lang and experiment directories."""

from .gmm_files import AcousticModel, read_model, write_model

__all__ = ["AcousticModel", "read_model", "write_model"]
