"""A command's result files, and its progress on the way to them."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import Progress as Bars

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


def check_folder(out: Path, names: Iterable[str], inputs: Iterable[Path | None]) -> None:
    """Refuses a folder that cannot take these files, before the work that leads to them."""
    try:
        existing = next(path for path in (out, *out.absolute().parents) if path.exists())
        written = {(out / name).resolve() for name in names}
        overwritten = [path for path in inputs if path and path.resolve() in written]
    except (OSError, RuntimeError) as error:
        raise InputError(str(out), f"cannot be used: {error}") from None
    if not existing.is_dir():
        raise InputError(str(existing), "is not a folder, so --out cannot write into it")
    if overwritten:
        raise InputError(str(overwritten[0]), "is an input and would be overwritten: choose another --out")


@contextmanager
def progress_of(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to tell the share that is done: a bar on a terminal, and a line for each quarter elsewhere."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Bars(console=console, transient=True) as bars:
            task = bars.add_task(title, total=1.0)
            yield lambda done: bars.update(task, completed=done)
        return
    shown = {0}

    def line(done: float) -> None:
        if int(4 * done) not in shown:
            shown.add(int(4 * done))
            typer.echo(f"{title}: {25 * int(4 * done)}%", err=True)

    yield line
