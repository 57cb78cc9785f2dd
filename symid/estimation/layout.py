"""Moved."""

from symid.compiler.layout import Layout

__all__ = ["Layout"]
