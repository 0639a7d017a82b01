"""The package keeps its shape: layers, no cycles, no private access, and typed parameters."""

import ast
import inspect
from graphlib import TopologicalSorter
from pathlib import Path

import mpsfilter as mf

ROOT = Path(mf.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}
LAYERS = """
    _version _types _display _warnings _foreign _inputs
    runtime kernels numerics files dynamics models information bases records
    filtering measurement inference mps experiments studies plot mpsfilter cli __main__
""".split()  # noqa: SIM905
#: The private parts of numba that are used, but only with the versions that have been tried.
OF_NUMBA = {
    "mpsfilter.kernels.simd.storage": {"_getvalue"},
    "mpsfilter.kernels.compiler.pipeline": {
        "_codegen",
        "_data_layout",
        "_pass_builder",
        "_tm_features",
    },
}


def imports(tree):
    """Yield every module imported, also inside functions and for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in node.names:
                whole = f"{node.module}.{name.name}"
                yield whole if whole in TREES else node.module


def layer(module):
    return LAYERS.index(module.split(".")[:2][-1])


def test_imports_run_one_way():
    for module, tree in TREES.items():
        for target in imports(tree):
            assert not target.startswith("quimb") or module.startswith("mpsfilter.mps."), module
            assert target not in TREES or layer(target) <= layer(module), (module, target)


def test_no_files_import_each_other():
    graph = {module: set(imports(tree)) & set(TREES) for module, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)  # or a CycleError


def test_no_module_uses_the_private_names_of_another():
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", getattr(node, "id", None)) for node in stored}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                used |= {name.name for name in node.names}
        used -= OF_NUMBA.get(module, set()) | {"_replace"}  # that of a NamedTuple is public
        assert not {x for x in used - own if x[0] == "_" and not x.endswith("__")}, module


def public_functions():
    for module in (mf, mf.models, mf.bases, mf.plot):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value):
                yield value
            for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
                wanted = name[0] != "_" or name in ("__init__", "__getitem__")
                if wanted and (inspect.isfunction(member) or inspect.ismethod(member)):
                    yield member


def test_every_public_parameter_says_what_it_takes():
    vague = [
        (function.__qualname__, name)
        for function in public_functions()
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and name[0] != "_"
        if parameter.annotation is parameter.empty or "Any" in str(parameter.annotation)
    ]
    assert not vague
