"""How the process ends: errors as one line, signals, and the exit status."""

import os
import signal
import sys
from collections.abc import Sequence

import click

from jscsp._cli.commands import jscsp
from jscsp._cli.messages import explain, say


def run(arguments: Sequence[str] | None) -> int:
    """Run a command. A signal gives the status that a shell reports: 128 plus its number."""
    # Unwinding, unlike the default action, removes files that are half written.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if not words:  # the versions of click differ on this
            with jscsp.make_context("jscsp", [], resilient_parsing=True) as context:
                print(context.get_help(), file=sys.stderr)
            return 2
        with jscsp.make_context("jscsp", words) as context:
            return jscsp.invoke(context)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        say(f"jscsp: {error.format_message()}")
        return error.exit_code
    except KeyboardInterrupt:
        say("jscsp: interrupted")
        return 130
    except BrokenPipeError:
        _abandon_stdout()
        return 141
    except OSError as error:
        say(f"jscsp: {explain(error)}")
        if error.filename is None:
            _abandon_stdout()
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _abandon_stdout() -> None:
    """Python flushes stdout at exit, which would fail again and print a traceback."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
