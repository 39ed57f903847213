"""XPP's .ode files, read as XPPAUT reads them."""

from epifork.model.xpp.reader import read_xpp

__all__ = ["read_xpp"]
