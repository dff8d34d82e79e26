"""Run the example of every public docstring."""

import doctest
import importlib
import inspect

import pytest
import torch

import torchscatter as ts


def docstrings_with_examples():
    found = {}
    for suffix in ("", ".functional", ".theory", ".simulation", ".lightning", ".sklearn"):
        module = importlib.import_module(f"torchscatter{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                continue
            for test in doctest.DocTestFinder().find(value, name, False, {}):
                if test.examples:
                    found[test.name] = test
    return found


DOCSTRINGS = docstrings_with_examples()


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = DOCSTRINGS[name]
    test.globs.update(torch=torch, ts=ts, __name__="example")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.DocTestRunner(optionflags=flags).run(test).failed == 0
