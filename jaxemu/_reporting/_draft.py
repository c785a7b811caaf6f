"""A page while it is being written: the request, what has been found so far, and the warnings on the way."""

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax

from jaxemu._errors import AccuracyWarning, InputError, warn_accuracy
from jaxemu._lazy import require
from jaxemu._staging import progress

from ._blocks import Block, Items, Panel, Pictures, Section, Verdict
from ._html import UNPRINTABLE
from ._page import Page, as_json
from ._words import number, sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Chart: TypeAlias = Callable[["Axes"], object]

TRUST, ASSUMED, FAILURE = "Can the model be trusted?", "What was assumed?", "How likely is failure?"
SCORES = ("r2", "rmse", "crps", "coverage_90")
_NOTHING_TO_DO = "Nothing here calls for more runs. The model holds only within the range of its runs."
_STYLE = {
    # The browser sets the letters, so that a name in any script is legible.
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxemu",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "legend.fontsize": "small",
}


class Event(NamedTuple):
    """What counts as failure."""

    threshold: float
    below: bool

    @property
    def side(self) -> str:
        return "below" if self.below else "above"

    def __str__(self) -> str:
        return f"{self.side} {number(self.threshold, 8)}"


@dataclasses.dataclass
class Draft:
    """The parts of a page add to this in the order in which they are read."""

    key: jax.Array
    event: Event | None
    drawing: bool
    """Whether to draw pictures."""
    verdict: Verdict | None = None
    failed: bool = False
    """Whether the model failed a check of its fit or of its bands."""
    answers: dict[str, list[Block]] = dataclasses.field(default_factory=lambda: {TRUST: []})
    """The opening, by its headings."""
    advice: list[str] = dataclasses.field(default_factory=list)
    details: dict[str, list[Block]] = dataclasses.field(default_factory=dict)
    numbers: dict[str, object] = dataclasses.field(
        default_factory=lambda: {"validation": dict.fromkeys(SCORES), "sensitivity": {}}
    )
    cautions: list[str] = dataclasses.field(default_factory=list)
    _about: str = ""

    def __post_init__(self) -> None:
        if self.drawing:
            try:
                require("matplotlib.figure", extra="plot", purpose="Drawing the report's pictures")
            except ImportError as error:
                warnings.warn(f"the report has sentences and tables only. {error}", stacklevel=4)
                self.drawing = False
                self.add("Pictures", f"This page has none. {error}.")

    def answer(self, question: str, *blocks: Block) -> None:
        self.answers.setdefault(question, []).extend(blocks)

    def add(self, section: str, *blocks: Block) -> None:
        self.details.setdefault(section, []).extend(blocks)

    @property
    def trusted(self) -> bool:
        return self.verdict is not None and self.verdict.tone == "good"

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep each accuracy warning for the page, whatever the caller's filters, and raise it again at the end."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def keep(message: Warning | str, category: type[Warning], *place: object) -> None:
                if not issubclass(category, AccuracyWarning):
                    return show(message, category, *place)  # pyright: ignore[reportArgumentType]
                text = (
                    f"{self._about}: {str(message).rstrip('.')}." if self._about else sentence(str(message))
                )
                return None if text in self.cautions else self.cautions.append(text)

            warnings.showwarning = keep
            warnings.simplefilter("always", AccuracyWarning)
            yield
        for caution in self.cautions:
            warn_accuracy(caution)

    @contextlib.contextmanager
    def attempt(self, what: str, about: str = "") -> Iterator[None]:
        """A step that the page can do without: if the model does not allow it, the opening says why.

        Its warnings start with `about`.
        """
        progress.step(f"working out {what}")
        try:
            self._about = about
            yield
        except InputError as error:
            self.cautions.append(f"This page leaves out {what}: {str(error).rstrip('.')}.")
        finally:
            self._about = ""

    def draw(
        self,
        section: str,
        caption: str,
        charts: Mapping[str, Chart] | Sequence[tuple[str, Chart]],
        *,
        small: bool = False,
        height: float = 3.1,
        solid: bool = False,
    ) -> None:
        """Add charts, each with a few words on what it shows. They get 3-D axes if `solid`."""
        if self.drawing and charts:
            progress.step("drawing")
            size = (2.5, 2.2) if small else (4.5, height)
            pairs = charts.items() if isinstance(charts, Mapping) else charts
            panels = [Panel(_svg(chart, size, solid), text) for text, chart in pairs]
            self.add(section, Pictures(panels, caption, small))

    def page(self, title: str, subtitle: str) -> Page:
        assert self.verdict is not None
        verdict, answers = self.verdict, dict(self.answers)
        if self.cautions:
            tone = "care" if verdict.tone == "good" else verdict.tone
            verdict = Verdict(f"{verdict.text} Read the warnings below before you use the numbers.", tone)
        opening = [Section(TRUST, [verdict, *answers.pop(TRUST)])]
        opening += [Section("Warnings", [Items(self.cautions)])] * bool(self.cautions)
        opening += [Section(*answer) for answer in answers.items()]
        advice = ["Start with the warnings above."] * bool(self.cautions) + list(dict.fromkeys(self.advice))
        opening.append(Section("What to do next", [Items(advice or [_NOTHING_TO_DO])]))
        numbers = {name: as_json(value) for name, value in self.numbers.items()}
        details = [Section(*section) for section in self.details.items()]
        return Page(
            title, tuple(self.cautions), subtitle, opening, details, {"trust": verdict.tone, **numbers}
        )


def _svg(chart: Chart, size: tuple[float, float], solid: bool) -> bytes:
    """Drawn without pyplot, so that no window opens and no notebook shows it twice."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout"
        )
        figure, file = Figure(figsize=size, layout="constrained"), io.StringIO()
        chart(figure.add_subplot(projection="3d" if solid else None))
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", file.getvalue()).encode()
