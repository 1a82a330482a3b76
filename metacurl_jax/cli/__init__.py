"""The `metacurl` command. A subcommand is a module here with `add_arguments(parser)` and `run(args) -> int`."""

import argparse
import contextlib
import gc
import importlib
import io
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn

import jax

from metacurl_jax.cli.cache import enable_cache, repairing_entries
from metacurl_jax.cli.terminal import say
from metacurl_jax.core.host import use_every_core

__all__ = ["main"]

_COMMANDS = {
    "demo": "race the learners on a simulated problem that changes, and write a report",
    "ev": "steer a logged charging fleet day by day, beside simple rules and hindsight",
    "charge": "say which of the vehicles now plugged in are to charge, from a state of `metacurl ev`",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Each fault in the input is one line on standard error."""
    use_every_core()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Users' names need not fit the terminal's encoding.
    try:
        args = _parser(sys.argv[1:] if argv is None else argv).parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if argv is None:  # A program that calls `main` keeps its own settings.
        _set_up_process()
    try:
        with repairing_entries() if argv is None else contextlib.nullcontext():
            return args.run(args)
    except (ValueError, ImportError, OSError, MemoryError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        several = isinstance(error, ValueError) and len(error.args) > 1 and message == "\n".join(map(str, error.args))
        for fault in error.args if several else [message]:
            say(f"metacurl {args.command}: error: {' '.join(fault.splitlines())}", sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"metacurl {args.command}: interrupted", file=sys.stderr)
        return 130


def _set_up_process() -> None:
    enable_cache()
    gc.freeze()  # What is imported stays to the end. Looking for garbage in it would take a tenth of a short call.
    # The commands wait for each result at once, so handing its work to another thread only costs time.
    if (setting := "jax_cpu_enable_async_dispatch") in jax.config.values:
        jax.config.update(setting, False)


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """Only a subcommand that is among the `words` is imported."""
    parser = _Parser(prog="metacurl", description="Online concave-utility reinforcement learning in a changing world.")
    parser.add_argument("--version", action="version", version=metadata.version("metacurl-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in words:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
