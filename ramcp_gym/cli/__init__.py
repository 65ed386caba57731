"""The `ramcp-gym` command, which parses its arguments, calls the library and prints the result.

docs/command-line.md is its manual.

- `parser` declares the commands and their options, and `values` converts the text of an option.
- `commands` has one function for each command.
- `sources` loads what the argument PROBLEM names, and `options` makes the planner that the options ask for.
- `strategies` finds the strategies that the options name.
- `output` prints and writes results, and `episode_printer` the steps of an episode.

Any `ValueError` is taken for a mistake of the user's, and gets one line on standard error.
"""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from ramcp_gym.cli.parser import build_parser

_SUCCESS = 0
_MISTAKE = 2  # as `argparse` has it
# A shell reports a program that a signal ended as 128 plus the signal's number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        argv: The arguments after the program's name. By default they are those of this process.

    Returns:
        The exit status: 0, or 2 after a mistake, 130 after Ctrl-C, or 141 if the output's reader has gone.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal cannot show is no error.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            args = _parse(sys.argv[1:] if argv is None else argv)
            args.command(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python flushes again at exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        _tell_user("interrupted")
        return _INTERRUPTED
    except OSError as error:
        _tell_user(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return _MISTAKE
    except (ValueError, MemoryError) as error:
        _tell_user(f"error: {str(error) or 'out of memory'}")
        return _MISTAKE
    return _SUCCESS


def _parse(argv: Sequence[str]) -> Namespace:
    """Return the options, with the arguments as they were typed in `argv`."""
    args = build_parser().parse_args(argv)
    args.argv = list(argv)
    return args


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Show a warning without the file and line of Python that it came from."""
    _tell_user(f"warning: {message}")


def _tell_user(message: str) -> None:
    """Print a message on standard error, as one line."""
    print("ramcp-gym:", *message.split(), file=sys.stderr)
