"""Writes a command's result files."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from cics_engine.errors import InputError


def write_files(texts: Mapping[Path, str]) -> None:
    """Makes their folders. Each file is replaced whole, so a full disk leaves the earlier one as it was."""
    for path, text in texts.items():
        try:
            _write(path, text.encode())
        except OSError as error:
            cause = "a file is in the way of its folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(str(path), f"cannot be written: {cause}") from None


def _write(path: Path, content: bytes) -> None:
    # A link, a pipe or a device such as /dev/stdout must be written through, not replaced.
    if path.is_symlink() or (path.exists() and not path.is_file()):
        path.write_bytes(content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
