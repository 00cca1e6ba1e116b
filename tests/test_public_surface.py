"""What users' programs may rely on. `public_surface.txt` only ever gains lines."""

import importlib
import inspect
import re
from pathlib import Path

import sae_polars as sae
from docs import write_api
from sae_polars._catalogue import HOMES

PINNED = Path(__file__).with_name("public_surface.txt")
RESULTS = (sae.Fit, sae.Diagnostics, sae.Simulation)


def options(name, function):
    """A line for the function, and one for each option: its place if positional, and its default."""
    yield name
    for index, item in enumerate(inspect.signature(function).parameters.values()):
        place = "*" if item.kind is item.KEYWORD_ONLY else index
        if item.name != "self":
            yield f"{name} [{place}] {item.name}" + (
                "" if item.default is item.empty else f"={item.default!r}"
            )


def surface():
    yield from (f"fit.{name}" for name in dir(sae.fit))
    for name in sae.datasets.__all__:
        yield from options(f"datasets.{name}", getattr(sae.datasets, name))
    for name in dir(sae):
        item = getattr(sae, name)
        if isinstance(item, type) and issubclass(item, BaseException):
            yield f"{name}({', '.join(base.__name__ for base in item.__bases__)})"
        elif isinstance(item, type):
            yield from [name] if issubclass(item, RESULTS) else options(name, item)
            fields = getattr(item, "__dataclass_fields__", {}) if issubclass(item, RESULTS) else {}
            yield from (f"{name}.{field}" for field in fields if field[0] != "_")
            for label, member in write_api.members(item):
                yield from (
                    options(f"{name}.{label}", member) if inspect.isfunction(member) else [f"{name}.{label}"]
                )
        elif callable(item):
            yield from options(name, item)


def test_surface_is_the_pinned_one():
    assert sorted(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_catalogue_and_type_declarations_list_the_same_names():
    package = Path(sae.__file__).parent
    layers = re.findall(r"from (\S+) import \*", (package / "__init__.py").read_text(encoding="utf-8"))
    declared = {name: layer for layer in layers for name in importlib.import_module(layer).__all__}
    assert declared | {"Fit": "sae_polars.core.fit"} == HOMES
    stub = (package / "fit.pyi").read_text(encoding="utf-8")
    assert re.findall(r"^(\w+) = _fitter\(\w+\.\1\)$", stub, re.M) == dir(sae.fit)


def test_api_page_is_current():
    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.page(), "Run `make reference`."
