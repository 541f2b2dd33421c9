"""The public names are documented, and the examples in docstrings give what they show."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import npg_jax

ROOT = Path(npg_jax.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
FUNCTIONS = [name for name in npg_jax.__all__ if inspect.isfunction(getattr(npg_jax, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_exported_function_explains_each_argument_and_its_result(name):
    function = getattr(npg_jax, name)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert [x for x in signature.parameters if f"{x}:" not in text.partition("Args:")[2]] == []
    assert "Returns:" in text or signature.return_annotation is None


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert failed == 0 < attempted
