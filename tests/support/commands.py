"""Runs the command line in this process."""

import contextlib
import io
from typing import NamedTuple

from cics_operator.cli.main import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


def cics(*arguments):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(word) for word in arguments])
        except SystemExit as stopped:
            code = stopped.code or 0
    return Result(code, out.getvalue(), err.getvalue())
