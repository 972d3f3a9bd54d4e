"""The snippets of docs/recipes.md, against the real libraries."""

import importlib.util
import re
from pathlib import Path

import pytest
from posteriors import LOG_Z

PAGE = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
MODEL, *RECIPES = re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["emcee", "numpyro", "pymc"])
def test_recipe_gives_the_closed_form(library, run_python):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"needs {library}, from the extra recipes")
    (recipe,) = (code for code in RECIPES if f"import {library}" in code)
    printed = run_python(f"{MODEL}\n{recipe}\nassert not result.warnings, result.warnings")
    log_z, error, exact = map(float, printed.splitlines()[-1].split())
    assert exact == pytest.approx(LOG_Z)
    assert abs(log_z - exact) < 4 * error < 0.02
