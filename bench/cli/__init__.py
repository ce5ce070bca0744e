"""The `cranbench` command. Each subcommand imports what it needs only when it runs."""

import os
import sys
from collections.abc import Sequence

from cranbench.bench.cli.output import reserve_stdout, showing_notices
from cranbench.bench.cli.parser import build
from cranbench.problems.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = build().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Not when `main` is called by another program, whose standard output is its own.
    if parsed.json and arguments is None:
        reserve_stdout()
    module, function = parsed.handler.split(".")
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
