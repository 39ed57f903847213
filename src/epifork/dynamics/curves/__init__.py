"""Bifurcation diagrams in two parameters: curves, their special points, and the regions between them."""

from epifork.dynamics.curves.atlas import plane

__all__ = ["plane"]
