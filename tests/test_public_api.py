"""The reference lists the whole public interface, which keeps all that was released."""

import ast
import hashlib
import inspect
import re
from pathlib import Path

import pytest

import fusedprox

from support.public import PUBLIC, members
from support.stored import RECIPES

REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"
RELEASED = Path(__file__).parent / "stored" / "interface.txt"


def call(name, function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def fields(cls):
    """Return an instance's public attributes, less those that scikit-learn defines."""
    if cls.__name__ not in RECIPES:
        return []
    instance = RECIPES[cls.__name__][0]()
    standard = {"n_features_in_", *getattr(instance, "get_params", dict)()}
    names = getattr(instance, "__dict__", {}).keys() - standard
    return [name for name in names if name[0] != "_"]


def framework_functions():
    """Yield each name of fusedprox.torch and fusedprox.jax, with its parameters."""
    # These two modules are read and not imported, since they need their frameworks.
    for module in "jax", "torch":
        path = Path(fusedprox.__file__).with_name(f"{module}.py")
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef):
                for argument in *node.args.args, *node.args.kwonlyargs:
                    argument.annotation = None
                yield f"{module}.{node.name}", ast.unparse(node.args)


def interface():
    """Yield each public function, constructor, method and attribute, as text."""
    yield from (f"{name}({arguments})" for name, arguments in framework_functions())
    for dotted, item in PUBLIC:
        name = dotted.removeprefix("fusedprox.")
        if not inspect.isclass(item):
            yield call(name, item)
            continue
        # Results come from functions: their constructors are not for users.
        is_result = name.endswith(("Path", "Result", "Solution", "Tree"))
        yield name if is_result or issubclass(item, Warning) else call(name, item)
        yield from (f"{name}.{field}" for field in fields(item))
        for attribute, member in members(item):
            label = f"{name}.{attribute}"
            yield call(label, member) if callable(member) else label


def test_the_reference_lists_every_public_name():
    text = REFERENCE.read_text("utf-8")
    listed = [
        f"{module}.{name}"
        for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", text, re.S)
        for name in re.findall(r"^   (\w+)$", block, re.M)
    ]
    layers = [f"fusedprox.{name}" for name, _ in framework_functions()]
    assert sorted(listed) == sorted([*dict(PUBLIC), *layers])


@pytest.mark.parametrize(
    "name", [name for name, item in PUBLIC if inspect.isclass(item)]
)
def test_every_attribute_and_method_is_documented(name):
    cls = dict(PUBLIC)[name]
    section = inspect.getdoc(cls).partition("\nAttributes\n")[2]
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : |$)", section, re.M)
    bare = [key for key, member in members(cls) if not inspect.getdoc(member)]
    assert {*fields(cls), *bare} <= set(", ".join(entries).split(", "))


def declarations():
    """Return each declaration, and each constant, of the public .pxd on one line."""
    text = (Path(fusedprox.get_include()) / "fusedprox/cython_api.pxd").read_text()
    text = re.sub(r"#.*", "", text)
    text = re.sub(
        r"\(\s*([^)]*?),?\s*\)", lambda m: f"({' '.join(m[1].split())})", text
    )
    return [line.strip() for line in text.splitlines() if line.strip()]


def released(kind):
    lines = RELEASED.read_text("utf-8").splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{kind} ")]


def parameters(entry):
    """Return the parameters of "f(a, *, b=1)", or "" for an attribute."""
    _, bracket, rest = entry.partition("(")
    return bracket and dict(
        inspect.signature(eval(f"lambda {rest[:-1]}: 0")).parameters
    )


def test_released_calls_and_attributes_keep_working():
    today = {entry.partition("(")[0]: entry for entry in interface()}
    corrected = {entry.partition("(")[0]: entry for entry in released("corrected")}
    for entry in released("python"):
        name = entry.partition("(")[0]
        old, new = parameters(entry), parameters(today[name])
        if not old and not new:
            assert old == new, name
            continue
        old |= parameters(corrected.get(name, "")) or {}
        assert {key: new.get(key) for key in old} == old, name
        positional = [
            [k for k, p in ps.items() if p.kind < p.KEYWORD_ONLY] for ps in (old, new)
        ]
        assert positional[0] == positional[1], name
        assert all(new[k].default is not new[k].empty for k in new.keys() - old), name


def test_released_cython_declarations_are_unchanged():
    assert set(released("pxd")) <= set(declarations())


@pytest.mark.parametrize(
    ("version", "digest"),
    [
        ("0.1.0", "b0a7609b32bc1ffbc4d69b02dfa833c772835fda"),
        ("0.2.0", "2c6b332c3511e219413a9448466a555211d0a60b"),
    ],
)
def test_the_released_interface_is_only_added_to(version, digest):
    promised = RELEASED.read_text("utf-8").partition(f"# End of {version}")[0]
    assert hashlib.sha1(promised.encode()).hexdigest() == digest


@pytest.mark.parametrize(("name", "item"), PUBLIC, ids=[name for name, _ in PUBLIC])
def test_source_can_be_found(name, item):
    assert re.search(rf"^(def|class) {item.__name__}\b", inspect.getsource(item), re.M)


def test_the_namespaces_hold_nothing_else():
    submodules = {"cython_api", "estimators", "jax", "plot", "torch"}
    for module in (fusedprox, fusedprox.estimators, fusedprox.plot):
        names = {name for name in vars(module) if name[0] != "_"}
        assert names - submodules == set(module.__all__)


def test_the_columns_of_a_regressions_scores():
    scores = RECIPES["FusedRegressionResult"][0]().scores
    assert scores.dtype.names == ("round", "penalty", "lam", "df", "score")


def test_one_version():
    root = REFERENCE.parent.parent
    version = fusedprox.__version__
    assert f'version = "{version}"' in (root / "pyproject.toml").read_text("utf-8")
    assert f"version: '{version}'" in (root / "meson.build").read_text("utf-8")
    assert f"\nversion: {version}\n" in (root / "CITATION.cff").read_text("utf-8")
