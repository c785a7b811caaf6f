"""What a fit chose and how well it did."""

import html
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import warn_accuracy
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, namespace, on_host, to_device
from jaxemu._types import Flag

_KINDS = {"b": "flag", "i": "count", "u": "count", "f": "number"}


_UNRECORDED = "the fit missed its tolerance, and this report does not record why; fit again to see the cause"


class Check(NamedTuple):
    """A condition that a fit must meet to be trusted."""

    passed: Flag
    reason: str
    """The cause of a failure and its remedy. It holds no figure, so that all fits share their compiled code."""
    detail: Callable[[], str] | None = None
    """The same with figures, for the warning. It is called only where they are known."""


class Reason(eqx.Module):
    """Why a traced fit cannot be trusted. It may be returned from `jit` or `vmap`, and then prints as text."""

    _failed: jax.Array
    _sentences: tuple[str, ...] = eqx.field(static=True)

    def _text(self) -> str | np.ndarray:
        failed = np.asarray(jax.device_get(self._failed)) > 0.5
        texts = [". ".join(np.array(self._sentences, str)[failed[i]]) for i in np.ndindex(failed.shape[:-1])]
        return texts[0] if failed.ndim == 1 else np.reshape(texts, failed.shape[:-1])

    def __repr__(self) -> str:
        return "not known until the traced function has run" if is_traced(self) else str(self._text())


@saved("report")
class Report(eqx.Module):
    """`converged`, the sizes that a fit chose and its error estimate, each an attribute. Prints as a table.

    `reason` says why `converged` is false and what to do about it. It is empty for a fit that converged.

    Numbers are stored as floating arrays, so that a model is a valid argument of `jax.grad` and two models of
    one shape share their compiled code. They read back as Python numbers where their values are known.
    """

    _title: str = eqx.field(static=True)
    _kinds: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _texts: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _numbers: dict[str, jax.Array]

    def __init__(self, title: str, /, *, converged: Any, **entries: Any) -> None:
        """Entries are numbers, arrays, text or tuples of text. One that is `None` is left out."""
        kinds, texts, numbers = [], [], {}
        for name, value in {"converged": converged, **entries}.items():
            if value is None:
                continue
            if isinstance(value, Reason):
                kinds.append((name, "reason"))
                texts.append((name, value._sentences))
                numbers[name] = value._failed
            elif isinstance(value, str) or (type(value) is tuple and all(isinstance(v, str) for v in value)):
                kinds.append((name, "text"))
                texts.append((name, value))
            else:
                array = value if isinstance(value, jax.Array) else np.asarray(value)
                kinds.append((name, _KINDS[array.dtype.kind]))
                numbers[name] = to_device(array)
        self._title, self._kinds, self._texts, self._numbers = title, tuple(kinds), tuple(texts), numbers

    def _reason(self) -> Reason:
        if ("reason", "reason") in self._kinds:
            return Reason(self._numbers["reason"], dict(self._texts)["reason"])
        return Reason(to_device(1 - on_host(self._numbers["converged"])[..., None]), (_UNRECORDED,))

    def __getattr__(self, name: str) -> Any:
        kind = None if name.startswith("_") else dict(self._kinds).get(name)
        if name == "reason" and kind in (None, "reason"):
            reason = self._reason()
            return reason if is_traced(reason) else reason._text()
        if kind is None:
            raise AttributeError(f"this report has no entry {name!r}")
        if kind == "text":
            return dict(self._texts)[name]
        value = self._numbers[name]
        value = value if is_traced(value) else np.asarray(jax.device_get(value))
        if kind != "number":
            value = value > 0.5 if kind == "flag" else value.round().astype(int)
        return value if is_traced(value) or value.ndim else value.item()

    def __dir__(self) -> list[str]:
        return [*(name for name, _ in self._kinds), "to_dict"]

    def to_dict(self) -> dict[str, Any]:
        """Every entry by its name."""
        return {name: getattr(self, name) for name, _ in self._kinds}

    def _rows(self) -> list[tuple[str, str]]:
        entries = self.to_dict().items()
        return [(name.replace("_", " "), text) for name, value in entries if (text := _show(value))]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([self._title, *(f"  {name:<{width}}  {value}" for name, value in rows)])

    def _repr_html_(self) -> str:
        def cell(text: str) -> str:
            # A notebook would typeset what stands between two dollar signs of one element.
            return html.escape(text).replace("$", "<span>$</span>")

        rows = "".join(
            f"<tr><th>{cell(name)}</th><td>{cell(value)}</td></tr>" for name, value in self._rows()
        )
        return f"<table><caption>{cell(self._title)}</caption>{rows}</table>"


def rows_of(report: Report) -> tuple[str, list[tuple[str, str]]]:
    """A report's title, and its entries' names and values as it prints them."""
    return report._title, report._rows()


def judged(title: str, checks: Sequence[Check], source: Report | None = None, /, **entries: Any) -> Report:
    """The report of a fit that has converged if it passes `checks`. Each known failure is also a warning.

    A model that is built on another passes that one's report as `source`, and inherits its failures.
    """
    failures = []
    if source is not None:
        earlier = source._reason()
        failures = [(text, on_host(earlier._failed)[i] > 0.5) for i, text in enumerate(earlier._sentences)]
    for passed, reason, detail in checks:
        failures.append((reason, namespace(passed).logical_not(on_host(passed))))
        if not is_traced(passed) and not passed:
            warn_accuracy(detail() if detail else reason)
    failed = {} if failures else {_UNRECORDED: False}
    for reason, flag in failures:
        failed[reason] = failed.get(reason, False) | flag
    flags = namespace(failed).asarray(list(failed.values()), bool)
    return Report(title, converged=~flags.any(), reason=Reason(to_device(flags), tuple(failed)), **entries)


def amended(report: Report, checks: Sequence[Check] = (), /, **entries: Any) -> Report:
    """`report` with more checks, and with these entries added or changed."""
    kept = {name: value for name, value in report.to_dict().items() if name not in ("converged", "reason")}
    return judged(report._title, checks, report, **(kept | entries))


def _show(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        return ", ".join(map(_show, value.ravel()[:12].tolist())) + (", ..." if value.size > 12 else "")
    return ", ".join(value) if isinstance(value, tuple) else str(value)
