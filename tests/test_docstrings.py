"""Every public function, class and method explains its parameters and has an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import ccmdp
from ccmdp.studies.points import Sweep, SweepPoint
from ccmdp.studies.simulation import Simulation

# Users get these from functions, and never call their constructors.
RESULTS = (ccmdp.MDP, ccmdp.Policy, ccmdp.Solution, ccmdp.Evaluation, Simulation, Sweep, SweepPoint)
RESULTS += (ccmdp.bilinear.Augmented, ccmdp.bilinear.Program)


def public():
    found = {item.__name__: item for item in RESULTS}
    for name in ccmdp.__all__:
        item = getattr(ccmdp, name)
        if inspect.ismodule(item):
            found |= {f"{name}.{inner}": getattr(item, inner) for inner in item.__all__}
        else:
            found[name] = item
    for item in filter(inspect.isclass, list(found.values())):
        for key, method in inspect.getmembers(item, inspect.isfunction):
            if not key.startswith("_"):
                found[f"{item.__name__}.{key}"] = method
    return {item: name for name, item in found.items()}


PUBLIC = public()
DOCUMENTED = [item for item in PUBLIC if not item.__module__.startswith("ccmdp.io.")]


@pytest.mark.parametrize("item", DOCUMENTED, ids=PUBLIC.get)
def test_each_parameter_is_explained_and_the_example_runs(item, tmp_path, monkeypatch):
    text = inspect.getdoc(item)
    explained = re.findall(r"^    \**(\w+):", text.partition("Args:\n")[2], re.MULTILINE)
    parameters = [] if item in RESULTS else list(inspect.signature(item).parameters)
    assert explained == [name for name in parameters if name != "self"]

    if item is ccmdp.examples.sepsis:
        pytest.importorskip("icu_sepsis")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(text, {}, PUBLIC[item], None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert attempted and not failed
