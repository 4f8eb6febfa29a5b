"""Every public name describes its arguments, and has an example that runs as it is written."""

import dataclasses
import doctest
import functools
import inspect
import re
from dataclasses import replace
from importlib import import_module

import pytest
from helpers import ROOT
from shrink import shrink_doctor, shrink_fits

import torchtdhl
from torchtdhl import analysis, circuit, examples, plots
from torchtdhl.training.scheduling.placement import choose_engine

PUBLIC = {
    name: getattr(module, name)
    for module in (torchtdhl, circuit, analysis, plots, examples)
    for name in module.__all__
    if callable(getattr(module, name))
}
# The imports that the manual tells a reader to make.
IMPORTS = re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.S)[1]


def listed_under(section, thing):
    found = re.search(rf"^{section}:\n(.*?)(\n\n|\Z)", inspect.getdoc(thing), re.S | re.M)
    return re.findall(r"^    \**(\w+): \S", found[1], re.M) if found else []


def arguments_of(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def public_methods(kind):
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if method.__module__.startswith("torchtdhl") and method.__doc__ and name[0] != "_":
            yield method


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    thing = PUBLIC[name]
    if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        assert listed_under("Attributes", thing) == arguments_of(thing)
    elif inspect.isfunction(thing):
        assert listed_under("Args", thing) == arguments_of(thing)
    elif not issubclass(thing, BaseException):
        assert listed_under("Args", thing) == arguments_of(thing.__init__)
    if inspect.isclass(thing):
        for method in public_methods(thing):
            assert listed_under("Args", method) == arguments_of(method), method


@pytest.mark.parametrize("name", PUBLIC)
def test_no_returns_section_has_a_colon_in_its_first_line(name):
    """Sphinx reads whatever precedes a colon in the first line under "Returns" as a type."""
    thing = PUBLIC[name]
    for documented in (thing, *public_methods(thing)):
        assert not re.search(r"Returns:\n.*:", inspect.getdoc(documented))


def test_the_reference_has_every_name_of_the_top_level():
    listed = re.findall(r":: torchtdhl\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(set(torchtdhl.__all__) & set(PUBLIC))


@pytest.fixture(scope="module")
def train_once(tmp_path_factory):
    """Many examples begin with the same run."""
    train = torchtdhl.train

    @functools.cache
    def remembered(*arguments, **settings):
        return train(*arguments, out=tmp_path_factory.mktemp("example"), **settings)

    def train_or_remember(*arguments, **settings):
        # A list of stages cannot be a cache's key.
        if "stages" in settings:
            return train(*arguments, **settings)
        return remembered(*arguments, **settings)

    return train_or_remember


def without_figures(settings, *arguments, **options):
    return choose_engine(replace(settings, figures=False), *arguments, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, train_once, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in ("train", "sweep"):
        experiment = import_module(f"torchtdhl.training.{module}")
        monkeypatch.setattr(experiment, "choose_engine", without_figures)
    # This example damages its run.
    if name != "StorageError":
        monkeypatch.setitem(vars(torchtdhl), "train", train_once)
    shrink_fits(monkeypatch.setattr)
    shrink_doctor(monkeypatch.setattr)
    namespace = {}
    exec(IMPORTS, namespace)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, namespace, name, None, 0)
    results = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert results.attempted
    assert not results.failed
