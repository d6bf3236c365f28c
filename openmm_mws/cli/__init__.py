"""The ``openmm-mws`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import openmm

from ..errors import BlowUpError, ConditionsChangedError, ReliabilityWarning
from ..studies.stopping import Stopped
from .parser import OPTIONS, make_parser
from .verbs import ACTIONS


def _parser() -> argparse.ArgumentParser:
    return make_parser(ACTIONS)


def _explained(error: Exception, verb: str) -> str:
    """Return an error's message in the terms of the command line."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if verb != "mobility":
        return text
    if isinstance(error, BlowUpError):
        return f"{text} The option is --dt; add --overwrite in place of any --resume."
    meant = [f"{name} is {option}" for name, option in OPTIONS.items() if name in text]
    return f"{text} ({', '.join(meant)})" if meant else text


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0, 1 if a run failed, 2 for bad input, or 128 plus the signal that stopped it."""
    args = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A batch job's locale may have no Greek.
    try:
        if args.output.exists() and not args.output.is_dir():
            raise ValueError(f"--output must be a directory, and {args.output} is a file")
        with warnings.catch_warnings():
            warnings.simplefilter("default", ReliabilityWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return args.action(args)
    except Stopped as stop:
        again = "Add --resume" if args.verb == "mobility" else "Run the same command"
        print(f"Stopped. What was done is saved in {args.output}. {again} to carry on.", file=sys.stderr)
        return 128 + stop.number
    except KeyboardInterrupt:
        return 130
    except (BlowUpError, ConditionsChangedError, openmm.OpenMMException) as error:
        print(f"error: {_explained(error, args.verb)}", file=sys.stderr)
        return 1
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {_explained(error, args.verb)}", file=sys.stderr)
        return 2
