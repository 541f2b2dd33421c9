"""The reference pages that docs/generate.py writes from the declarations."""

import pytest

from docs import generate
from tests.helpers import ROOT

PAGES = generate.pages()


@pytest.mark.parametrize("name", PAGES)
def test_a_generated_page_is_up_to_date(name):
    committed = (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert committed == PAGES[name], f"docs/{name} is out of date. Run `python docs/generate.py`."


@pytest.mark.parametrize("name", PAGES)
def test_every_declaration_has_a_meaning(name):
    lacking = [line for line in PAGES[name].splitlines() if generate.NO_MEANING in line]
    assert not lacking, "Give each a `meaning` or `help`, then run `python docs/generate.py`."
