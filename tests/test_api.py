"""What a release promises: its names, its signatures and its stored state."""

import importlib
import inspect
import itertools
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchscatter as ts

from .reference import close

FIXTURES = Path(__file__).parent / "fixtures"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_api():
    """A line for each public name, and for each method and property of a public class."""
    for suffix in ("", ".functional", ".theory", ".simulation", ".lightning", ".sklearn"):
        module = importlib.import_module(f"torchscatter{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.ismodule(value) or value is ts.ConvergenceWarning
            yield path if plain else path + signature(value)
            for base in getattr(value, "__mro__", ()):
                members = vars(base) if base.__module__.startswith("torchscatter") else {}
                for key, member in members.items():
                    if key.startswith(("_", "on_")):
                        continue
                    if isinstance(member, property):
                        yield f"{path}.{key}"
                    elif inspect.isfunction(member):
                        yield f"{path}.{key}{signature(member)}"


def test_the_public_api_is_the_pinned_one():
    """A line of the file may gain an optional argument at its end; none may go."""
    assert sorted(public_api()) == (FIXTURES / "api.txt").read_text().splitlines()


def parameters_by_name(lines):
    """For each line of a pinned file, the public name and its parameters as they were written."""
    found = {}
    for line in lines:
        name, _, parameters = line.partition("(")
        found[name] = parameters.removesuffix(")").split(", ") if parameters else []
    return found


def test_every_released_call_is_still_a_valid_one():
    """The file of a release is never edited. Positions, names and defaults must all hold."""
    released = parameters_by_name((FIXTURES / "api-0.3.txt").read_text().splitlines())
    current = parameters_by_name(public_api())
    # The default had to differ from every number. Leaving it out does what it did.
    callback = released["torchscatter.lightning.OutlierScoring"]
    callback[callback.index("max_rows=16384")] = "max_rows=None"
    assert set(released) <= set(current)
    for name, parameters in released.items():
        positional = list(itertools.takewhile(lambda text: text not in ("*", ""), parameters))
        assert current[name][: len(positional)] == positional, name
        assert set(parameters) - {"*", ""} <= set(current[name]), name
        added = set(current[name]) - set(parameters) - {"*", ""}
        assert all("=" in parameter for parameter in added), name


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("layer-v1", ts.RobustScatter(4, group_size=2, learn_alpha=True, dtype=torch.float64)),
        ("layer-full-v1", ts.RobustScatter(4, group_size=2, affine="full", dtype=torch.float64)),
        ("detector-v1", ts.OutlierDetector()),
        ("detector-uncalibrated-v1", ts.OutlierDetector()),
    ],
)
def test_stored_state_dicts_load(name, module):
    stored = torch.load(FIXTURES / f"{name}.pt", weights_only=True)
    module.eval().load_state_dict(stored["state"])
    close(module(stored["input"]), stored["output"], 1e-12)
    if "p_value" in stored:
        close(module.p_value(stored["input"]), stored["p_value"], 1e-13)  # SciPy versions differ


DETECTORS = {
    f"format {number}, {kind}": stored
    for number in (2, 3)
    for kind, stored in torch.load(FIXTURES / f"detectors-v{number}.pt", weights_only=True).items()
}


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("kind", DETECTORS)
def test_a_stored_detector_gives_the_results_that_it_gave(kind, saved_again):
    stored, detector = DETECTORS[kind], ts.OutlierDetector()
    detector.load_state_dict(stored["state"])
    if saved_again:
        state, detector = dict(detector.state_dict()), ts.OutlierDetector()
        detector.load_state_dict(state)
    x = stored["input"]
    if "columns" in stored:
        x = pd.DataFrame(x.numpy(), columns=stored["columns"]).iloc[:, ::-1]
    found = {"output": detector(x), "p_value": detector.p_value(x), "explain": detector.explain(x)}
    found["location"] = detector.location
    if "covariance" in stored:  # It is left out for wide rows, to keep the file small.
        found["covariance"] = detector.covariance
    if "classes" in stored:
        found["label_scores"] = detector.label_scores(x, stored["classes"])
    expected = {key: stored[key] for key in found}
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-13, equal_nan=True)


def test_the_released_operators_keep_their_schemas():
    """A new operator is public too, as soon as an exported graph holds it. So list it."""
    schemas = (str(schema) for schema in torch._C._jit_get_all_schemas())
    ours = sorted(schema for schema in schemas if schema.startswith("torchscatter::"))
    assert ours == sorted((FIXTURES / "operators.txt").read_text().splitlines())
    assert set((FIXTURES / "operators-0.3.txt").read_text().splitlines()) <= set(ours)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the program was saved by torch 2.13")
@pytest.mark.parametrize("name", ["training-v1", "scoring-v2", "training-v3"])
def test_a_released_training_program_runs(name):
    program = torch.export.load(FIXTURES / f"{name}.pt2").module()
    stored = torch.load(FIXTURES / f"{name}.pt", weights_only=True)
    result = program(x := stored["input"].requires_grad_())
    close(result, stored["output"], 1e-9)
    close(torch.autograd.grad(result.atan().sum(), x)[0], stored["gradient"], 1e-7)


def test_training_resumes_from_a_stored_layer_and_optimiser():
    stored = torch.load(FIXTURES / "optimiser-v1.pt", weights_only=True)
    layer = ts.RobustScatter(4, learn_alpha=True, dtype=torch.float64, scale="median")
    optimiser = torch.optim.Adam(layer.parameters())
    layer.load_state_dict(stored["state"])
    optimiser.load_state_dict(stored["optimiser"])
    layer(stored["input"]).sin().sum().backward()
    optimiser.step()
    close(layer.alpha, stored["next_alpha"], 1e-9)


def test_a_stored_estimate_loads():
    stored = torch.load(FIXTURES / "estimate-v1.pt", weights_only=True)
    close(ts.mahalanobis(stored["input"], stored["state"]), stored["output"], 1e-12)


def test_the_core_needs_no_extras():
    program = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['lightning', 'matplotlib', 'pandas', 'sklearn']))\n"
        "import torch, torchscatter\n"
        "(x,) = torchscatter.simulation.draw(torchscatter.simulation.Setting(3))\n"
        "print(torchscatter.OutlierDetector().fit(x).fitted)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"
