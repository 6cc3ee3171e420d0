"""Released pickles of a `Profile` name this module."""

from .inference.profile import Profile

__all__ = ["Profile"]
