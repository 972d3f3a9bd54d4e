"""The public surface is a promise. Lines of fixtures/public_api.txt are added, never changed."""

import inspect
import re
from pathlib import Path

import fastmis as fm

ROOT = Path(__file__).parents[2]
MADE_BY_THE_LIBRARY = (
    fm.Comparison,
    fm.ErrorSummary,
    fm.History,
    fm.Result,
    fm.Run,
    fm.Search,
    fm.SearchStep,
)


def describe(name, obj):
    """A line for the name, and one for each parameter, with its position and default."""
    yield name
    if inspect.ismodule(obj):
        for member in obj.__all__:
            yield from describe(f"{name}.{member}", getattr(obj, member))
        return
    if inspect.isclass(obj):
        ours = [cls for cls in obj.__mro__ if cls.__module__.startswith("fastmis")]
        for member in {m for cls in ours for m in (*vars(cls), *inspect.get_annotations(cls))}:
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(obj, member, None))
        if obj in MADE_BY_THE_LIBRARY or issubclass(obj, BaseException):
            return
    if callable(obj):
        for place, parameter in enumerate(inspect.signature(obj).parameters.values()):
            position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            if parameter.name != "self":
                yield f"{name}({position}: {parameter.replace(annotation=parameter.empty)})"


def test_the_surface_is_the_released_one():
    released = (ROOT / "tests" / "fixtures" / "public_api.txt").read_text().splitlines()
    assert set(describe("fm", fm)) == set(released)


def test_the_api_page_mentions_every_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    names = {line.rpartition(".")[2] for line in describe("fm", fm) if "(" not in line}
    assert names <= words
