"""The `gpuproj` command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import gpuproj
from gpuproj.cli import demo, info, solve

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # argparse would take -inf and -1e3 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="gpuproj", description=gpuproj.__doc__)
    parser.add_argument("--version", action="version", version=f"gpuproj {gpuproj.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{solve,demo,info}")
    for name, command in (("solve", solve), ("demo", demo), ("info", info)):
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: sys.stderr.write(f"gpuproj: note: {message}\n")  # type: ignore[assignment]
            return int(options.run(options))
    except KeyboardInterrupt:
        sys.stderr.write("gpuproj: interrupted\n")
        return solve.INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        sys.stderr.write(f"gpuproj: error: {reason or type(error).__name__}\n")
        return BAD_INPUT
