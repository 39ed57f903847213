"""Lets results display in Jupyter without knowing how they are drawn."""

from collections.abc import Callable
from typing import Any, ClassVar


class Shown:
    """A result with an HTML form. The package's top level supplies `render`."""

    render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return Shown.render(self)
