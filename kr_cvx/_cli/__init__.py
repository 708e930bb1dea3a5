"""The ``kr-cvx`` command. Each subcommand is a module with `configure(parser)` and `run(args)`."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from kr_cvx import __version__
from kr_cvx._util.errors import SolverError
from kr_cvx._util.limits import DEFAULTS, limits
from kr_cvx._util.text import escaped

COMMANDS = {
    "demo": "solve the paper's first experiment both ways, and draw it",
    "fit": "find the shifts of listed lines in a spectrum or a pattern",
    "track": "follow spots through a stack of frames",
    "distance": "the KR distance between two files of weighted points",
}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kr-cvx: error: {escaped(message)}; see `{self.prog} --help`\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Not every console can show σ.
            stream.reconfigure(errors="backslashreplace")
    args = _parser(words[:1]).parse_args(words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            with limits(**dict(args.limit)):
                return args.run(args) or 0
        except BrokenPipeError:  # The reader has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, ImportError, SolverError) as error:
            _say("error", error)
        except MemoryError:
            _say("error", "out of memory; solve a smaller part of the data")
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return INTERRUPTED
    return 1


def _parser(chosen: list[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="kr-cvx", description="What stayed, moved, appeared and vanished.")
    parser.add_argument("--version", action="version", version=f"kr-cvx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        if name in chosen:
            module = importlib.import_module(f"kr_cvx._cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
            command.add_argument(
                "--limit",
                type=_limit,
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help=f"change a size limit: {', '.join(DEFAULTS)}",
            )
    return parser


def _limit(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, not {text!r}") from None


def _say(kind: str, message: object) -> None:
    print(f"kr-cvx: {kind}: {escaped(' '.join(str(message).split()))}", file=sys.stderr)
