"""Figures of every result, drawn with Matplotlib."""
