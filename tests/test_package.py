"""The public names, the imports, and the examples in the docs."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import pytest

ROOT = Path(__file__).parents[1]
MODULES = [
    "",
    ".objectives",
    ".constraints",
    ".forecasting",
    ".estimators",
    ".experts",
    ".learners",
    ".regret",
    ".scenarios",
    ".report",
    ".io",
    ".backtest",
    ".envs.uncharted",
]
MODULES += [f".envs.{name}" for name in ("grid", "drones", "charging", "water_heaters", "data_centre", "inventory")]
# A module may import only from its own group or an earlier one.
LAYERS = "core pool policies objectives constraints aggregation forecasting estimators exploration offline experts"
LAYERS += " learners runs scenarios regret fleets interop public __init__"
LAYERS += " envs report ev io backtest cli __main__"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def public_members(kind):
    """Of a learner's part, only the settings are public, and the methods that a user writes or calls."""
    if not issubclass(kind, eqx.Module) or kind.__name__ in ("MDP", "MixedFleet", "FixedShare"):
        return vars(kind)
    return {name: member for name, member in vars(kind).items() if name in {"bind", *kind.__abstractmethods__}}


def public_interface():
    for suffix in MODULES:
        module = importlib.import_module(f"metacurl_jax{suffix}")
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"mc{suffix}.{name}"
            is_class = inspect.isclass(value)
            yield path + (
                signature(value) if callable(value) and not (is_class and issubclass(value, Exception)) else ""
            )
            for member, attribute in sorted(public_members(value).items()) if is_class else ():
                if not member.startswith(("_", "tree_")) and member not in getattr(value, "__annotations__", ()):
                    is_method = inspect.isroutine(attribute) and callable(getattr(value, member))
                    yield f"{path}.{member}" + (signature(getattr(value, member)) if is_method else "")


def test_public_names_and_signatures_are_pinned():
    """A line of interface.txt may gain optional arguments, and lines may be added. Anything else breaks users."""
    assert list(public_interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_importing_is_quiet_and_a_missing_extra_names_its_command():
    program = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
from metacurl_jax import *
from metacurl_jax.envs import data_centre, drones, water_heaters
assert before[0] == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in before[1].items())
assert not {"matplotlib", "pandas", "gymnasium", "tqdm", "cvxpy", "scipy.sparse"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)  # Refused if a backend has started.
sys.modules["pandas"] = sys.modules["matplotlib"] = None
from metacurl_jax.cli import main
sys.exit(main(["demo"]))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode != 0
    assert 'pip install ".[cli]"' in done.stderr
    assert "Traceback" not in done.stderr


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in (ROOT / "metacurl_jax").rglob("*.py"):
        layer = order.index(path.relative_to(ROOT / "metacurl_jax").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    if package == "metacurl_jax":
                        target = rest[0] if rest and rest[0] in order else "__init__"
                        # Only for type checkers: the next test shows that it does not run.
                        charging_plots = path.match("report/__init__.py") and rest[:2] == ["ev", "plots"]
                        assert order.index(target) <= layer or charging_plots, f"{path.name} imports {target}"


def test_only_the_charging_application_loads_itself_and_pandas():
    program = """
import sys
import metacurl_jax.report
assert not {"metacurl_jax.ev", "pandas"} & sys.modules.keys()
from metacurl_jax.report import plot_savings
assert plot_savings.__module__ == "metacurl_jax.ev.plots" and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    for path in set(sources("")) - set(sources("ev", "cli")):
        assert "pandas" not in path.read_text(), path


def test_live_use_imports_no_learner_and_any_package_can_come_first():
    program = """
import importlib, sys
import metacurl_jax.cli.charge, metacurl_jax.ev.commands.charge
assert not {"metacurl_jax.learners", "metacurl_jax.pool", "equinox", "optax", "highspy"} & sys.modules.keys()
for first in ("learners", "runs.many", "regret"):
    for name in [name for name in sys.modules if name.startswith("metacurl_jax")]:
        del sys.modules[name]
    importlib.import_module("metacurl_jax." + first)
    mc = sys.modules["metacurl_jax"]
    assert mc.objectives.linear and "solve" in dir(mc) and mc.solve and not hasattr(mc, "absent")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def sources(*packages):
    return [path for package in packages for path in (ROOT / "metacurl_jax" / package).rglob("*.py")]


def test_the_layout_of_a_pool_stays_behind_its_door():
    inside = re.compile(
        r"\b(fence\w*|summand|materialised|flip|Packed|Blocking|lanes?|lane_\w+)\b|metacurl_jax\.pool\.(?!terms)"
    )
    for path in set(sources("")) - set(sources("pool")):
        assert not inside.search(path.read_text()), path


def test_no_module_reaches_for_anothers_private_names():
    for path in sources(""):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {"_replace", "_asdict", "_fields"}  # A named tuple's public methods.
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {
            node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
        }
        used = {node.attr for node in attributes}
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert not {name for name in used - own if re.match("_[^_]", name)}, path


PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")] + sorted(ROOT.glob("docs/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_links_resolve_and_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
