"""Saved results."""

from ctnpl_sm.files import dated

__all__ = ["dated"]
