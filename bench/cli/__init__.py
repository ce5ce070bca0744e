"""The `cranbench` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from cranbench.bench.cli.output import reserve_stdout, showing_notices
from cranbench.bench.cli.parser import build
from cranbench.problems.errors import InputError


def _collect_seldom(times_nothing: bool) -> None:
    """The libraries make many objects and little garbage, and the search for it is a sixth of a short command.

    Users' code, which may need the last collection to close a file, runs in workers.
    """
    atexit.register(gc.freeze)
    # A rarer collection is a longer one, which must not fall into a timed solve.
    if times_nothing:
        gc.set_threshold(50_000)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = build().parse_args(arguments)
    module, function = parsed.handler.split(".")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Not when `main` is called by another program, whose process and standard output are its own.
    if arguments is None:
        _collect_seldom(times_nothing=module == "studies")
        if parsed.json:
            reserve_stdout()
    try:
        with showing_notices():
            status = getattr(__import__(f"cranbench.bench.cli.{module}", fromlist=[function]), function)(parsed)
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"cranbench: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("cranbench: error: out of memory; try a smaller instance or a first-order solver", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cranbench: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"cranbench: error: {error}", file=sys.stderr)
        return 2
