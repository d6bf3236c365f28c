"""The ``openmm-mws`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import openmm

from ..errors import BlowUpError, ConditionsChangedError, ReliabilityWarning
from ..studies.stopping import Stopped
from .messages import Voice
from .parser import make_parser
from .verbs import ACTIONS


def _parser() -> argparse.ArgumentParser:
    return make_parser(ACTIONS)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0, 1 if a run failed, 2 for bad input, or 128 plus the signal that stopped it."""
    args = _parser().parse_args(argv)
    args.voice = voice = Voice(flags=args.verb == "mobility")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A batch job's locale may have no Greek.
    try:
        if args.output.exists() and not args.output.is_dir():
            raise ValueError(f"--output must be a directory, and {args.output} is a file")
        with warnings.catch_warnings():
            warnings.simplefilter("default", ReliabilityWarning)
            warnings.showwarning = voice.warn
            return args.action(args)
    except Stopped as stop:
        again = "Add --resume" if args.verb == "mobility" else "Run the same command"
        print(f"Stopped. What was done is saved in {args.output}. {again} to carry on.", file=sys.stderr)
        return 128 + stop.number
    except KeyboardInterrupt:
        return 130
    except (BlowUpError, ConditionsChangedError, openmm.OpenMMException) as error:
        retry = isinstance(error, BlowUpError) and args.verb == "mobility"
        voice.fail(error, " The option is --dt; add --overwrite in place of any --resume." * retry)
        return 1
    except (ValueError, OSError, ImportError) as error:
        voice.fail(error)
        return 2
