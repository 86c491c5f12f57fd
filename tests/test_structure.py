"""Rules of the package's layout that no linter holds."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import statsurv as ss
from tests.every_model import MODELS, clean_fit

PACKAGE = Path(ss.__file__).parent
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
NAMED_TUPLE = {"_replace", "_make", "_fields", "_asdict"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def foreign_names(path):
    """Find private names that a module uses, on other than itself, and does not define."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name)}
    used = set()
    for node in nodes:
        if isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module != "statsurv":
            yield from (one.name for one in node.names if is_private(one.name))
    yield from filter(is_private, used - defined - NAMED_TUPLE - {"_getframe"})


def test_no_module_uses_the_private_names_of_another():
    found = {path: list(foreign_names(path)) for path in PACKAGE.rglob("*.py")}
    assert {str(path): names for path, names in found.items() if names} == {}


def documented():
    """Give the objects whose docstrings the reference shows, with their public members."""
    objects = []
    for path in re.findall(r"^::: (\S+)", REFERENCE.read_text(encoding="utf-8"), re.MULTILINE):
        module, _, name = path.rpartition(".")
        objects.append(getattr(__import__(module, fromlist=[name]), name))
    return objects


def test_the_reference_has_every_public_name():
    assert [name for name in ss.__all__ if getattr(ss, name) not in documented()] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", MODELS)
def test_the_reference_has_every_public_method(model):
    res, shown = clean_fit(model)._results, [one for one in documented() if inspect.isclass(one)]
    for kind in (*type(res).__mro__, *type(res.model).__mro__):
        if kind.__module__.startswith("statsurv.") and not kind.__name__.endswith("Base"):
            members = {
                name: member
                for name, member in vars(kind).items()
                if not name.startswith("_") and isinstance(member, property | type(is_private))
            }
            assert not members or kind in shown, f"{kind.__name__} has {list(members)}"
            assert [name for name, member in members.items() if not member.__doc__] == []
