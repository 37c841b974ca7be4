"""HTML in which text stays text: only what these functions build counts as markup."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Sequence

# Nothing on the page may run or be fetched, whatever a column is called.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A picture wider than this, such as one of several panels, takes the width of the page.
WIDE_PIXELS = 900
CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.15rem; margin-top: 2rem }
.headline { font-size: 1.2rem; margin-top: .4rem }
p, li { max-width: 48rem } a { color: #0072b2 }
.aside, figcaption { color: #555; font-size: .9rem }
.note, .error { border-left: 4px solid #e69f00; background: #fdf6e7; padding: .5rem 1rem }
.error { border-color: #d55e00; background: #fcede4; white-space: pre-wrap }
.plots { display: grid; gap: 1.5rem; grid-auto-flow: dense; margin-top: 1.5rem;
         grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% }
.wide { grid-column: 1 / -1 } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #e2e2e2; overflow-wrap: break-word }
.columns td { white-space: nowrap } .columns th { overflow-wrap: normal }
.answer { display: flex; flex-wrap: wrap; column-gap: 2rem } .answer section { min-width: 0 }
.answer .aside { max-width: 28rem } .answer h2 { max-width: 28rem }
@media screen { .answer .scroll { max-height: 44rem; overflow-y: auto; scrollbar-gutter: stable } }
pre { background: #f5f5f5; padding: 1rem; white-space: pre-wrap; font-size: .85rem }
summary { cursor: pointer; margin: 1rem 0 .5rem; font-weight: 600 }
"""
# Within a notebook, whose own fonts and colours, light or dark, are kept.
FRAGMENT_CSS = """
.fwcli h1 { font-size: 1.25em !important; margin: .3em 0 !important }
.fwcli h2 { font-size: 1em !important; margin: .8em 0 .3em !important }
.fwcli p { max-width: 48rem; margin: .4em 0 } .fwcli .aside { opacity: .75; font-size: .9em }
.fwcli .note, .fwcli .error { border-left: 4px solid #e69f00; padding: .1em .8em }
.fwcli .answer { display: flex; flex-wrap: wrap; column-gap: 2em }
.fwcli .scroll { overflow-x: auto } .fwcli table { margin: .3em 0 .6em; table-layout: auto }
.fwcli th, .fwcli td { text-align: left !important }
"""


class Markup(str):
    """Text that is already HTML."""


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """An element. A trailing underscore is dropped from an attribute's name, as in `class_`."""
    inner = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    end = "" if name in ("img", "meta", "link") else f"</{name}>"
    return Markup(f"<{name}{pairs}>{inner}{end}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    """With no header, each row's first cell names it."""
    lines = [tag("tr", *(tag("th", cell, scope="col") for cell in header))] if header else []
    for first, *rest in rows:
        lead = tag("td", first) if header else tag("th", first, scope="row")
        lines.append(tag("tr", lead, *(tag("td", cell) for cell in rest)))
    return tag("div", tag("table", *lines), class_="scroll columns" if header else "scroll")


def figure(png: bytes, title: str, caption: str) -> Markup:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    width = int.from_bytes(png[16:20])
    style = {"class_": "wide"} if width > WIDE_PIXELS else {}
    below = [tag("figcaption", caption)] if caption else []
    return tag("figure", tag("img", src=source, alt=title), *below, **style)


def fragment(title: str, body: Iterable[Markup]) -> Markup:
    """A notebook would set users' text between dollar signs as mathematics, but for the classes."""
    parts = tag("style", Markup(FRAGMENT_CSS)), tag("h1", title), *body
    return tag("div", *parts, class_="fwcli tex2jax_ignore mathjax_ignore")


def document(title: str, body: Iterable[Markup]) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Markup(CSS)),
    )
    page = tag("html", head, tag("body", tag("h1", title), Markup("\n".join(body))), lang="en")
    return f"<!doctype html>\n{page}\n".encode(errors="replace")
