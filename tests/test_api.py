"""The package's public names, its imports, its help and pickling."""

import importlib
import inspect
import pickle
import shlex
import subprocess
import sys
from types import ModuleType

import pytest

import maxplus as mp
from maxplus.cli import main
from tools.reference import PUBLIC_MODULES, get_public_members


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_module_exposes_only_documented_names(name):
    module = importlib.import_module(name)
    public_names = {key for key in dir(module) if not key.startswith("_")}
    assert public_names >= set(module.__all__)
    # Importing a submodule binds its name in the package.
    assert all(
        isinstance(getattr(module, key), ModuleType) for key in public_names - {*module.__all__}
    )


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_public_signatures_can_be_inspected(name):
    """`inspect.signature` evaluates annotations, which fails for a name under TYPE_CHECKING."""
    module = importlib.import_module(name)
    exports = [getattr(module, key) for key in module.__all__]
    classes = [export for export in exports if inspect.isclass(export)]
    members = [member for cls in classes for member in get_public_members(cls).values()]
    for export in exports + members:
        if (inspect.isroutine(export) and callable(export)) or (
            inspect.isclass(export) and not issubclass(export, Exception)
        ):
            assert isinstance(inspect.signature(export), inspect.Signature)


def test_import_loads_only_numpy_and_extension():
    script = (
        "import sys, numpy; before = set(sys.modules); import maxplus; maxplus.star([[0]]); "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert set(output.split()) - sys.stdlib_module_names - {"numpy"} == {"maxplus"}


@pytest.mark.parametrize("command", ["", *main.list_commands(None)])
def test_help_example_runs(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = cli(*command.split(), "--help").output.partition("Example")[2].replace("\\\n", " ")
    lines = [line.strip() for line in example.split("\n\n")[0].splitlines()[1:]]
    assert any(line.startswith(f"maxplus {command}") for line in lines)
    for line in lines:
        cli(*shlex.split(line, comments=True)[1:])


def test_networks_and_results_pickle():
    net, delays = mp.read(mp.examples.path("regional")), {"RE1 south Elmstead dep": 8}
    trains = mp.formats.read_system(mp.examples.path("three-trains"))
    copy = pickle.loads(pickle.dumps(net))
    assert copy.events.equals(net.events) and copy.activities.equals(net.activities)
    for result in [
        mp.network.analyze(net),
        mp.network.propagate(net, delays),
        mp.network.rank_delays(net, 5),
        mp.network.simulate(net, runs=20),
        mp.network.dispatch(net, delays, weights=10),
        mp.network.compare(net, net.without("transfer"), runs=20),
        mp.network.schedule(mp.formats.read_routes(mp.examples.path("routes"))),
        mp.jit.solve(mp.formats.read_lines(mp.examples.path("angers"))),
        mp.plans.optimize(trains, cycles=2),
        mp.plans.simulate(trains, cycles=2),
    ]:
        copy = pickle.loads(pickle.dumps(result))
        assert copy.to_dict() == result.to_dict()
        assert all(copy.tables()[name].equals(table) for name, table in result.tables().items())
