"""The command's arguments, its JAX settings, and how it ends."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from jaxemu import __version__
from jaxemu._errors import InputError
from jaxemu._files.cache import keep_compiled_code
from jaxemu._files.paths import UNFINISHED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _window(text: str) -> tuple[int, ...]:
    sizes = [size.strip() for size in text.lower().replace("x", ",").split(",")]
    if not all(size.isdecimal() and int(size) for size in sizes):
        raise argparse.ArgumentTypeError(f"must be sizes such as 45,45, not {text!r}")
    return tuple(map(int, sizes))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxemu", description="Fit and use emulators of stochastic simulators and random fields."
    )
    parser.add_argument("--version", action="version", version=f"jaxemu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="emulate the Heston model and check the result")
    demo.add_argument("--out", metavar="FOLDER", default="jaxemu-demo", help="for the figure and the model")

    fit = commands.add_parser("fit", help="fit a model to a table or to fields")
    fit.add_argument(
        "table", metavar="TABLE", help="a text table, .xlsx, LAS or .mat; with --fields, GSLIB, .npy or .npz"
    )
    fit.add_argument("--save", metavar="MODEL", required=True, help="the model file to write")
    layout = fit.add_mutually_exclusive_group(required=True)
    layout.add_argument("--output", metavar="COLUMN", help="one value a row, in this column")
    layout.add_argument("--wide", choices=["rows", "columns"], help="one trajectory a row, or one a column")
    layout.add_argument("--fields", action="store_true", help="an ensemble of fields, or a training image")
    fit.add_argument("--trajectory", metavar="COLUMN", help="the column that names each row's trajectory")
    fit.add_argument(
        "--inputs", metavar="A,B", help="the input columns; by default all other columns of numbers"
    )
    fit.add_argument("--log", action="store_true", help="model the logarithm of independent runs")
    fit.add_argument(
        "--modes", type=int, metavar="N", help="how many modes to keep, of trajectories or fields"
    )
    fit.add_argument(
        "--window", type=_window, metavar="45,45", help="cut fields of this size from a training image"
    )
    fit.add_argument(
        "--variable", metavar="NAME", help="which variable or array of the file holds the fields"
    )
    fit.add_argument("--axis", type=int, metavar="N", help="which axis of an array counts the fields")
    fit.add_argument(
        "--shape", type=_window, metavar="50,50", help="the grid of a GSLIB file that declares none"
    )

    predict = commands.add_parser(
        "predict", help="write the mean, deviation and quantiles at a table's rows, as CSV"
    )
    predict.add_argument("model", metavar="MODEL")
    predict.add_argument("table", metavar="TABLE")

    sample = commands.add_parser("sample", help="draw new runs or fields")
    sample.add_argument("model", metavar="MODEL")
    sample.add_argument("table", metavar="TABLE", nargs="?", help="the points; a model on a grid needs none")
    sample.add_argument("--num", type=int, metavar="N", required=True, help="how many draws")
    sample.add_argument("--seed", type=int, metavar="S", required=True)
    sample.add_argument(
        "--out", metavar="FILE", help=".csv, .npy or .gslib; by default CSV on standard output"
    )

    for command in (fit, predict, sample):
        table = command.add_argument_group("where a table is ambiguous")
        table.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether it has a header")
        table.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark, . or ,")
        table.add_argument("--encoding", metavar="NAME", help="such as cp1251, if names come out garbled")
        table.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or MATLAB variables: X,Y")
        table.add_argument(
            "--missing", action="append", metavar="CODE", help="a number or word that marks a missing value"
        )
    return parser


def _configure_jax() -> None:
    # XLA logs a false alarm about the processor each time it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Imports and tracing make millions of objects that all stay alive, so collecting them often only costs time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    keep_compiled_code()


def _say(kind: str, message: object) -> None:
    print(f"jaxemu: {kind}:", " ".join(str(message).split("\n")), file=sys.stderr)


def _stop(number: int, _frame: object) -> NoReturn:
    # A KeyboardInterrupt would be swallowed by JAX's garbage collection hook, or abort the import of its extension.
    for path in list(UNFINISHED):
        with contextlib.suppress(OSError):
            os.unlink(path)
    with contextlib.suppress(OSError):  # Past sys.stderr, whose buffer may be in the middle of a write.
        os.write(2, b"\r" * os.isatty(2) + b"jaxemu: stopped: interrupted; no file was left half written\n")
    os._exit(128 + number)


@contextlib.contextmanager
def _stopping_at_once() -> Iterator[None]:
    """Let Ctrl-C and `kill` end the process cleanly, unless the caller ignores them or handles them itself."""
    defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    ours = threading.current_thread() is threading.main_thread()
    taken = [number for number, default in defaults.items() if ours and signal.getsignal(number) is default]
    for number in taken:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, defaults[number])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and give its exit status: 0, 2 for bad input, 130 if interrupted."""
    try:
        options = _parser().parse_args(arguments)
        with _stopping_at_once(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if isinstance(
                sys.stdout, io.TextIOWrapper
            ):  # A column's name may lie outside the locale's letters.
                sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
            _configure_jax()
            importlib.import_module(f"._{options.command}", __package__).run(options)
            sys.stdout.flush()
    except (InputError, ImportError) as error:
        _say("error", error)
        return 2
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        _say("error", "there is not enough memory; use fewer rows or draws")
        return 2
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        with contextlib.suppress(OSError, ValueError):  # Python would try to flush the rest as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # There the reader, such as head, has all it wants.
            _say("error", f"cannot write {error.filename or 'the results'}: {error.strerror or error}")
            return 2
    return 0
