"""Released pickles of a `Prediction` name this module."""

from .inference.prediction import Prediction

__all__ = ["Prediction"]
