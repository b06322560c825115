"""The examples that need PyTorch or JAX. One loads distilgpt2 from Hugging Face."""

import pytest

from tests.pages import BLOCK, PAGES, text_of

EXAMPLES = [
    pytest.param(kind.split()[1], code, id=f"{page.name}-{number}")
    for page in PAGES
    for number, (kind, code) in enumerate(BLOCK.findall(text_of(page)))
    if kind in ("python torch", "python jax", "python transformers")
]


@pytest.mark.parametrize(("package", "code"), EXAMPLES)
def test_the_example_runs(package, code):
    pytest.importorskip(package)
    assert "assert " in code
    exec(code, {})
