"""The command line. Each command lives in the module of its name, imported only when it is used."""

import contextlib
import importlib
import logging
import os
import signal
import sys
import traceback
from types import FrameType
from typing import NoReturn, cast

import click

from cachenet.cli.help import COMMAND_GROUPS, HELP_ALL, SUMMARIES, Command, by_group, write_rows
from cachenet.errors import InputError, RunError
from cachenet.sim.runtime.system import ONE_THREAD
from cachenet.version import __version__

COMMANDS = tuple(SUMMARIES)
# These folders may be deleted, and the simulator still works.
_OPTIONAL = ("cachenet.live", "cachenet.filling")


def _load(name: str) -> Command:
    return cast(Command, importlib.import_module(f"{__name__}.{name}").command)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> Command | None:
        return _load(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, group in COMMAND_GROUPS.items():
            if rows := [(name.ljust(width), group[name]) for name in group if name in COMMANDS]:
                write_rows(formatter, title, rows)
        for name in COMMANDS if ctx.meta.get("help_all") else ():
            with contextlib.suppress(ImportError):
                groups = by_group(_load(name).options).items()
                rows = [(title, " ".join(o.opts[0] for o in each)) for title, each in groups]
                write_rows(formatter, f"cachenet {name}", rows)


@click.group(
    cls=_Commands, params=[HELP_ALL], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="cachenet")
def cachenet() -> None:
    """Simulate compressed sensor caching on real processes, and count every byte.

    Start with `cachenet run`, which runs the paper's 4-cache network on this machine.
    `cachenet COMMAND --help` describes a command.
    """


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up for each line, since a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


def main() -> NoReturn:
    """Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted."""
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    log = logging.getLogger("cachenet")
    log.addHandler(_StandardError())
    log.setLevel(logging.INFO)
    # A script's background job starts with SIGINT ignored; nohup's SIGHUP stays ignored.
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        # A cache gets SIGTERM from both a service manager and its supervisor. The second must
        # not cut short the closing of its store.
        if interrupted and number == signal.SIGTERM:
            return
        if _opens_or_closes_socket(frame):
            signal.signal(signal.SIGALRM, lambda _, later: interrupt(number, later))
            signal.setitimer(signal.ITIMER_REAL, 0.001)
            return
        interrupted = True
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)
    try:
        sys.exit(cachenet.main(prog_name="cachenet", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except (InputError, RunError) as error:
        # The notes hold the traceback of a user's method.
        for line in "\n".join(getattr(error, "__notes__", ())).splitlines():
            _say(line)
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("out of memory: use fewer sensors or a shorter window", 1)
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, ImportError) and str(error.name).startswith(_OPTIONAL):
            _fail(f"this command needs {error.name}, which this copy of cachenet lacks", 2)
        # A library that is interrupted may fail in its clean-up, with an error of its own.
        if not (interrupted or isinstance(error, KeyboardInterrupt | click.Abort)):
            raise
        _say("interrupted")
        sys.exit(130)


def _opens_or_closes_socket(frame: FrameType | None) -> bool:
    """An interrupt must wait for that to end, or pyzmq loses track of a socket that is open.

    Closing its context would then block for ever, and a cache would never get to close its store.
    """
    return any(
        each.f_code.co_name in ("socket", "close", "__del__")
        and each.f_globals.get("__name__", "").startswith("zmq.sugar")
        for each, _ in (traceback.walk_stack(frame) if frame else ())
    )


def _fail(message: str, status: int) -> NoReturn:
    _say("error: " + " ".join(message.splitlines()))
    sys.exit(status)


def printable(line: str) -> str:
    """Escape control characters: text from files or the network must not steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def _say(line: str) -> None:
    with contextlib.suppress(OSError):
        # One write, so that lines of several processes do not mingle.
        print(printable(line) + "\n", end="", file=sys.stderr, flush=True)
