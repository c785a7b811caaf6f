"""`pytest --cuda`: lower each kernel for CUDA at the arguments that the tests give it, and fail on any left out.

A kernel is a `@kernel` function, or a public function of `jaxemu_kernels`. A call is lowered only if it traces one
that has not been yet. Only a run of the whole suite can pass.
"""

import functools
import importlib
import inspect
import pkgutil
import sys
import threading

import jax
import pytest

# They work out sizes or constants in Python, and never see an array that is traced.
ON_THE_HOST = {"jaxemu_kernels.fields.patches.entries"}

kernels, lowered, refusals = set(), set(), {}


class _Thread(threading.local):
    inside = 0
    """How many `@kernel` functions are being traced."""
    traced = None
    """The kernels that the outermost call has traced so far."""


_thread = _Thread()


def _noted(function, depth):
    name = f"{function.__module__}.{function.__name__}"
    kernels.add(name)

    @functools.wraps(function, updated=())
    def call(*args, **kwargs):
        _thread.inside += depth
        try:
            if _thread.inside and _thread.traced is not None:
                _thread.traced.add(name)
            return function(*args, **kwargs)
        finally:
            _thread.inside -= depth

    return call


def _lower(compiled, static, arguments, names):
    from support import assert_lowers_to_cuda

    def run(arrays):
        bound = inspect.BoundArguments(arguments.signature, arguments.arguments | arrays)
        return compiled(*bound.args, **bound.kwargs)

    arrays = {name: value for name, value in arguments.arguments.items() if name not in static}
    try:
        with jax.transfer_guard("allow"):
            assert_lowers_to_cuda(run, jax.eval_shape(lambda: arrays))
    except Exception as error:  # The test's own function may be at fault, so another call may still do.
        refusals.update(dict.fromkeys(names, repr(error)[:300]))
    else:
        lowered.update(names)


def _lowering(kernel):
    def with_static(*static):
        def decorate(function):
            compiled = kernel(*static)(_noted(function, 1))

            @functools.wraps(function)
            def call(*args, **kwargs):
                if _thread.traced is not None:
                    return compiled(*args, **kwargs)
                _thread.traced = set()
                try:
                    result = compiled(*args, **kwargs)
                    if new := _thread.traced - lowered:
                        _lower(compiled, static, inspect.signature(function).bind(*args, **kwargs), new)
                    return result
                finally:
                    _thread.traced = None

            return call

        return decorate

    return with_static


def _import_all(name):
    found = pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}.")
    return [importlib.import_module(module.name) for module in found if not module.name.endswith("__main__")]


def pytest_sessionstart():
    assert "jaxemu" not in sys.modules, "the kernels must be watched before they are imported"
    from jaxemu_kernels import staging

    staging.kernel = _lowering(staging.kernel)
    modules = [module for module in _import_all("jaxemu_kernels") if module is not staging]
    noted = {
        id(value): _noted(value, 0)
        for module in modules
        for name, value in vars(module).items()
        if not name.startswith("_") and not isinstance(value, type)
        if callable(value) and getattr(value, "__module__", None) == module.__name__
    }
    for module in modules:
        vars(module).update(
            {name: noted[id(value)] for name, value in vars(module).items() if id(value) in noted}
        )
    _import_all("jaxemu")


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """Gather what a worker of pytest-xdist found."""
    lowered.update(getattr(node, "workeroutput", {}).get("lowered", ()))
    refusals.update(getattr(node, "workeroutput", {}).get("refusals", {}))


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput.update(lowered=sorted(lowered), refusals=refusals)
    elif kernels - ON_THE_HOST - lowered:
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    wanted = kernels - ON_THE_HOST
    terminalreporter.section(f"{len(wanted & lowered)} of {len(wanted)} kernels lower for CUDA")
    for name in sorted(wanted - lowered):
        terminalreporter.line(f"{name}: {refusals.get(name, 'no test traces it in a kernel')}", red=True)
