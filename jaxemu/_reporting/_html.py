"""A page as HTML that needs no script and no other file."""

import base64
import html
import itertools
import re
from collections.abc import Sequence

from ._blocks import Block, Items, Pictures, Rows, Section, Verdict

# Each rule is confined to the page's own element, so that a notebook around it keeps its look.
_RULES = {
    "": "max-width:58rem;margin:0 auto;padding:1.25rem 1rem;background:#fff;color:#1c2430;text-align:left;"
    "font:16px/1.5 system-ui,-apple-system,'Segoe UI',Roboto,Arial,sans-serif;overflow-wrap:anywhere",
    "h1": "font-size:1.7em;line-height:1.2;margin:0 0 .2em;font-weight:700",
    "h2": "font-size:1.25em;margin:1.8em 0 .5em;padding-bottom:.2em;border-bottom:1px solid #d5dae1;"
    "font-weight:600;break-after:avoid",
    ".opening h2": "font-size:1.1em;margin:1.2em 0 .3em;padding:0;border:0",
    "p": "margin:.5em 0",
    "ul": "margin:.4em 0;padding-left:1.3em",
    "li": "margin:.25em 0",
    ".aside": "color:#555f6d;font-size:.9em",
    ".verdict": "padding:.5em .8em;border-left:5px solid;font-weight:600",
    ".good": "border-color:#2e7d46;background:#edf7f0",
    ".care": "border-color:#b7791f;background:#fdf6e7",
    ".bad": "border-color:#c0392b;background:#fcefed",
    ".rows": "overflow-x:auto;margin:.8em 0",
    "table": "border-collapse:collapse;margin:0;font-size:.9em;font-variant-numeric:tabular-nums;color:inherit;"
    "table-layout:auto",
    "tr": "break-inside:avoid;background:none",
    "th": "font-weight:600;overflow-wrap:break-word;max-width:16em",
    "td": "overflow-wrap:normal",
    ".whole": "white-space:nowrap",
    ":is(th,td)": "padding:.25em 1.1em .25em 0;border-bottom:1px solid #e4e8ed;text-align:left;vertical-align:top",
    "figure": "margin:1em 0;break-inside:avoid",
    "figcaption": "margin-top:.3em",
    ".panels": "display:grid;gap:.5em;grid-template-columns:repeat(auto-fill,minmax(min(max(19em,45%),100%),1fr))",
    ".small": "grid-template-columns:repeat(auto-fill,minmax(max(9em,23%),1fr))",
    "img": "display:block;width:100%;max-width:30em;height:auto;margin:0",
    "footer": "margin-top:2em",
}
_STYLE = "".join(f".jaxemu-report {selector}{{{rule}}}\n" for selector, rule in _RULES.items())
_STYLE += "@media(max-width:30em){.jaxemu-report table{font-size:.75em}"
_STYLE += ".jaxemu-report :is(th,td){padding-right:.5em}}\n"
_PRINT = "@page{margin:16mm}@media print{.jaxemu-report{max-width:none;padding:0;font-size:10pt}"
_PRINT += ".jaxemu-report .rows{overflow:visible}}"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""Characters that XML forbids, or that would reverse the text after a name."""
_UNBROKEN = re.compile(r"\([\d.]{1,8}–[\d.]{1,8}\)|(?<= )--[a-z]{1,12}")
"""An interval or a flag, which must stay on one line."""


def _text(text: str) -> str:
    return html.escape(UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text))


def _element(tag: str, text: str, attributes: str = "") -> str:
    # A notebook would typeset what stands between two dollar signs of one element.
    text = _text(text).replace("$", "<span>$</span>")
    text = _UNBROKEN.sub(r'<span class="whole">\g<0></span>', text)
    return f"<{tag}{attributes}>{text}</{tag}>"


def _block(block: Block) -> str:
    match block:
        case Verdict(text, tone):
            return _element("p", text, f' class="verdict {tone}"')
        case Items(texts):
            return f"<ul>{''.join(_element('li', text) for text in texts)}</ul>"
        case Rows(header, rows):
            head = "".join(_element("th", cell, ' scope="col"') for cell in header)
            body = "".join(
                "<tr>"
                + _element("th", name, ' scope="row"')
                + "".join(_element("td", c) for c in cells)
                + "</tr>"
                for name, *cells in rows
            )
            head = head and f"<thead><tr>{head}</tr></thead>"
            return f'<div class="rows"><table>{head}<tbody>{body}</tbody></table></div>'
        case Pictures(panels, caption, small):
            images = "".join(
                f'<img alt="{_text(text)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
                for svg, text in panels
            )
            caption = _element("figcaption", caption, ' class="aside"')
            return f'<figure><div class="panels{" small" * small}">{images}</div>{caption}</figure>'
        case _:
            return _element("p", block)


def _sections(sections: Sequence[Section]) -> str:
    parts = ([_element("h2", title), *map(_block, blocks)] for title, blocks in sections)
    return "\n".join(itertools.chain(*parts))


def article(
    title: str, subtitle: str, opening: Sequence[Section], details: Sequence[Section], end: str
) -> str:
    """The page as one element with its style, fit to stand inside another page."""
    aside = ' class="aside"'
    return "\n".join(
        [
            f'<div class="jaxemu-report tex2jax_ignore mathjax_ignore"><style>\n{_STYLE}</style>',
            _element("h1", title),
            _element("p", subtitle, aside),
            f'<div class="opening">\n{_sections(opening)}\n</div>',
            _sections(details),
            _element("footer", end, aside),
            "</div>",
        ]
    )


def document(title: str, body: str) -> str:
    """A whole file around an `article`."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{_text(title)}</title>\n</head>\n<body>\n{body}\n"
        f"<style>body{{margin:0;background:#fff}}{_PRINT}</style>\n</body>\n</html>\n"
    )
