"""Write api.md from the signatures and docstrings: `python docs/write_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import sae_polars as sae

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

Written from the docstrings by `make reference`. A function whose first argument is `frame` is a verb, and
keeps [the rules of every verb](verbs.md). Names that are not listed here are private.
"""


def signature(name: str, function: Callable[..., Any]) -> str:
    """The call without its annotations, which the docstring explains better."""
    found = inspect.signature(function)
    kept = [item.replace(annotation=item.empty) for item in found.parameters.values() if item.name != "self"]
    text = f"{name}{found.replace(parameters=kept, return_annotation=found.empty)}"
    return "```text\n" + textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False) + "\n```"


def prose(item: object) -> str:
    """A NumPy-style docstring as Markdown."""
    text = re.sub(r"^(\w[\w ]*)\n-{3,}$", r"**\1**\n", inspect.getdoc(item) or "", flags=re.M)
    return re.sub(r"^([\w, *]+)\n {4}(?=\S)", r"- `\1`:\n  ", text, flags=re.M).replace("\n    ", "\n  ")


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """A class's public methods and properties, without those of a public base."""
    for base in kind.__mro__[:-1]:
        if base is not kind and getattr(sae, base.__name__, None) is base:
            return
        for name, member in vars(base).items():
            if name[0] != "_" and (
                inspect.isfunction(member) or isinstance(member, property | cached_property)
            ):
                yield name, member


def sections() -> Iterator[str]:
    public = {name: getattr(sae, name) for name in sae.__all__ if name not in ("fit", "datasets")}
    public |= {f"datasets.{name}": getattr(sae.datasets, name) for name in sae.datasets.__all__}
    yield "## Functions"
    for name, item in public.items():
        if not isinstance(item, type):
            fits = f"`sae.fit.{name}` returns the fit.\n\n" if name in dir(sae.fit) else ""
            yield f"### {name}\n\n{signature(name, item)}\n\n{fits}{prose(item)}"
    yield "## Classes"
    for name, item in public.items():
        if isinstance(item, type) and not issubclass(item, BaseException):
            built = not issubclass(item, sae.Fit | sae.Diagnostics | sae.Simulation)
            yield f"### {name}\n\n" + (f"{signature(name, item)}\n\n" if built else "") + prose(item)
            for label, member in members(item):
                call = f"{signature(label, member)}\n\n" if inspect.isfunction(member) else ""
                yield f"#### {name}.{label}\n\n{call}{prose(member)}".rstrip()
    yield "## Errors and warnings"
    errors = {name: item for name, item in public.items() if name.endswith(("Error", "Warning"))}
    yield "\n".join(f"- `{name}`: {prose(item)}" for name, item in errors.items())


def page() -> str:
    return HEAD + "\n" + "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
