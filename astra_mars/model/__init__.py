"""The MARS model: patches, layers, the learner and the model file."""

from .file import PRETRAINED, Model, load_model

__all__ = ["PRETRAINED", "Model", "load_model"]
