"""How the command starts a verb, its JAX settings, and how it ends."""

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

from jaxemu._errors import InputError
from jaxemu._files.cache import keep_compiled_code
from jaxemu._files.paths import UNFINISHED

from ._arguments import joined, parser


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
    clear = "\r\x1b[K" * (os.name == "posix" and sys.stderr.isatty())  # The line may hold the progress.
    print(f"{clear}jaxemu: {kind}:", " ".join(str(message).split("\n")), file=sys.stderr)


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
        options = parser().parse_args(joined(list(sys.argv[1:] if arguments is None else arguments)))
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
