"""A MkDocs hook that turns TeX into MathML, so that the site needs no script from elsewhere."""

import html
import logging
import re

from latex2mathml.converter import convert

_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def replace(match: re.Match[str]) -> str:
        tex = html.unescape(match[2])
        mathml = convert(tex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:
            logging.getLogger("mkdocs.mathml").warning("Unknown macro in %s", tex)
        return mathml

    return _MATHS.sub(replace, content)
