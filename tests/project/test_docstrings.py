"""The public names' docstrings."""

import doctest
import inspect

import pytest

import torchspikeqda
from torchspikeqda import lightning, plot, pytorch_lightning, sklearn, vision

from .. import expect

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (torchspikeqda, lightning, pytorch_lightning, sklearn, plot, vision)
    for name in module.__all__
}


@expect.at_chance
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isclass(value)])
def test_a_class_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {PUBLIC[name].__name__: PUBLIC[name]}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if "lightning" not in name and "Report" not in name]
)
def test_every_argument_and_result_is_described(name):
    value = PUBLIC[name]
    methods = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
    own = [
        one
        for key, one in methods
        if key[0] != "_" and key != "extra_repr" and one.__module__.startswith("torchspikeqda")
    ]
    for function in (value, *own):
        text, signature = inspect.getdoc(function), inspect.signature(function)
        assert all(f"{argument}:" in text for argument in signature.parameters if argument != "self"), (
            function
        )
        assert signature.return_annotation is None or "Returns:" in text, function
