import ast
import re
from graphlib import TopologicalSorter
from inspect import isfunction
from typing import get_type_hints

import foamrom

LAYERS = [
    "cli", "workflow", "views", "calibration", "assessment", "projection", "equations", "basis", "signals", "model",
    "discretisation", "openfoam", "parallel",
]  # fmt: skip
# These know no grid and no case, so that a model loads without them.
BARRED = {layer: {"discretisation", "openfoam"} for layer in ("model", "signals", "calibration")}


def imported_names(file):
    """Also those within functions, and those for type checkers."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_import_goes_in_a_circle(repository):
    files = {
        ".".join(file.relative_to(repository).with_suffix("").parts): file
        for file in repository.glob("foamrom/**/*.py")
    }
    imports = {
        module: {part for name in imported_names(file) for part in (name, name.rpartition(".")[0]) if part in files}
        for module, file in files.items()
    }
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("foamrom.errors") < order.index("foamrom.cli.main")


def test_imports_point_down(repository):
    package, checked = repository / "foamrom", 0
    for file in package.rglob("*.py"):
        layer = file.relative_to(package).parts[0]
        if layer not in ("__init__.py", "__main__.py"):
            above = set(LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS) | BARRED.get(layer, set())
            used = {name.split(".")[1] for name in imported_names(file) if name.startswith("foamrom.")}
            assert not used & above, file
            checked += len(used)
    assert checked > 100


def files_with(repository, pattern, outside):
    package = repository / "foamrom"
    files = (file.relative_to(package) for file in package.rglob("*.py") if re.search(pattern, file.read_text()))
    return sorted(str(file) for file in files if file.parts[0] not in outside)


def test_the_fields_and_the_form_of_the_memory_term_are_known_in_few_places(repository):
    assert files_with(repository, r'"U"', ("equations", "openfoam")) == ["model/variables.py"]
    form = r"[fF]actored|memory_term|model\.(cubic|factors)\b|isinstance\(.*(Operators|Slope)|galerkin_and_memory\(eq"
    assert files_with(repository, form, ("model",)) == ["calibration/memory_length.py", "projection/assembly.py"]


def test_only_the_runner_and_the_stages_entry_points_see_the_workspace(repository):
    seeing = {
        (file.stem, node.name)
        for file in (repository / "foamrom").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.FunctionDef) and "Workspace" in ast.unparse(node.args) and file.stem != "runner"
    }
    assert seeing and all(module.endswith("_stage") and not name.startswith("_") for module, name in seeing)


def test_the_public_names_are_these():
    """Whatever is released keeps working, so a name may be added here but never removed."""
    names = """Basis BlowUpError Estimator ExtrapolationWarning FoamromError Input Law Model Operators Pod RunSettings
    Space TooManyModesError UsageError assemble check control estimate excite export fit grid_space info load load_basis
    pod run sensors spectra statistics sweep"""
    assert foamrom.__all__ == names.split() and all(callable(getattr(foamrom, name)) for name in foamrom.__all__)


def test_the_stub_exports_the_public_names(repository):
    stub = ast.parse((repository / "foamrom/__init__.pyi").read_text())
    assert ast.literal_eval(stub.body[-1].value) == foamrom.__all__


def test_what_the_public_functions_return_has_a_public_name():
    public = [getattr(foamrom, name) for name in foamrom.__all__]
    returned = {get_type_hints(function)["return"] for function in public if isfunction(function)}
    ours = {kind for kind in returned if getattr(kind, "__module__", "").startswith("foamrom")}
    assert len(ours) >= 5 and ours <= set(public)
