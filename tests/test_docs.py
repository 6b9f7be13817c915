"""Every code block of the manual and every docstring example runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxfrac as jf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jf.__path__, "jaxfrac.")]
pytestmark = pytest.mark.filterwarnings("error")  # Also for a grid that does not resolve u.


def blocks(page):
    """Each Python block, and the text block of its output if one follows."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.sweep
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in blocks(page):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [ROOT / path for path in re.findall(r"(?:examples|benchmarks|tests)/[\w/]+\.py", text)]
    assert [path for path in paths if not path.exists()] == []


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "name",
    [name for name in MODULES if ">>>" in Path(importlib.util.find_spec(name).origin).read_text()],
)
def test_docstring_examples(name):
    scope = {"jax": jax, "jnp": jnp} | {public: getattr(jf, public) for public in jf.__all__}
    outcome = doctest.testmod(importlib.import_module(name), extraglobs=scope)
    assert outcome.attempted and not outcome.failed
