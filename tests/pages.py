"""The pages of the manual, and the blocks of code in them."""

import re

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python.*|console)\n((?:.*\n)*?)```", re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")
