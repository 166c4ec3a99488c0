import ast
from collections import Counter

import foamrom

LAYERS = [
    "cli", "workflow", "views", "calibration", "assessment", "projection", "equations", "basis", "signals", "model",
    "discretisation", "openfoam", "parallel",
]  # fmt: skip
# These know no grid and no case, so that a model loads without them.
BARRED = {layer: {"discretisation", "openfoam"} for layer in ("model", "signals", "calibration")}


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("foamrom."))


def test_imports_point_down(repository):
    package, checked = repository / "foamrom", 0
    for file in package.rglob("*.py"):
        layer = file.relative_to(package).parts[0]
        if layer not in ("__init__.py", "__main__.py"):
            above = set(LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS) | BARRED.get(layer, set())
            used = set(imported_layers(file))
            assert not used & above, file
            checked += len(used)
    assert checked > 100


def test_folders_are_small_and_names_are_not_shared(repository):
    files = [file for file in (repository / "foamrom").rglob("*.py") if not file.name.startswith("__")]
    assert max(Counter(file.parent for file in files).values()) <= 14
    assert {name for name, count in Counter(file.stem for file in files).items() if count > 1} == {"kernels", "tuning"}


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
    names = "BlowUpError FoamromError Model assemble check control estimate excite fit grid_space"
    names += " info load load_basis pod run sensors sweep"
    assert foamrom.__all__ == names.split() and all(callable(getattr(foamrom, name)) for name in foamrom.__all__)
