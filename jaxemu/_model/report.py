"""What a fit chose and how well it did."""

import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, to_device

_KINDS = {"b": "flag", "i": "count", "u": "count", "f": "number"}


@saved("report")
class Report(eqx.Module):
    """`converged`, the sizes that a fit chose and its error estimate, each an attribute. Prints as a table.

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
            if isinstance(value, str) or (type(value) is tuple and all(isinstance(v, str) for v in value)):
                kinds.append((name, "text"))
                texts.append((name, value))
            else:
                array = value if isinstance(value, jax.Array) else np.asarray(value)
                kinds.append((name, _KINDS[array.dtype.kind]))
                numbers[name] = to_device(array)
        self._title, self._kinds, self._texts, self._numbers = title, tuple(kinds), tuple(texts), numbers

    def __getattr__(self, name: str) -> Any:
        kind = None if name.startswith("_") else dict(self._kinds).get(name)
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


def _show(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        return ", ".join(map(_show, value.ravel()[:12].tolist())) + (", ..." if value.size > 12 else "")
    return ", ".join(value) if isinstance(value, tuple) else str(value)
