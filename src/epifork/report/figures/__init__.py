"""Figures of every result, drawn with Matplotlib."""

from epifork.report.figures.contents import overview

__all__ = ["overview"]
