"""Writing files whole or not at all."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from epifork.model.errors import ComputationError, ModelError


def check_target(path: Path, suffixes: tuple[str, ...], source: str) -> str:
    """The path's suffix, after refusing what would fail late or overwrite the input."""
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise ModelError(f"The name '{path}' does not say which format to write. End it in {', '.join(suffixes)}.")
    if not os.path.isdir(path.parent) or os.path.isdir(path):
        raise ModelError(f"'{path}' cannot be written. Name a file in a folder that exists.")
    if os.path.exists(path) and os.path.exists(source) and path.samefile(source):
        raise ModelError(f"'{path}' is the model itself. Write to another file.")
    if not os.access(path.parent, os.W_OK):
        raise ModelError(f"The folder of '{path}' is read-only. Write somewhere else.")
    return suffix


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place only if all goes well."""
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        os.replace(temporary, path)
    except OSError as error:
        raise ComputationError(f"'{path}' could not be written: {error.strerror}. It was left as it was.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write_files(files: Mapping[Path, bytes]) -> None:
    """None is replaced until all are written."""
    with ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(replacing(path)).write_bytes(content)
