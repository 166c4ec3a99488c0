import ast

import foamrom

LAYERS = ["cli", "pipeline", "report", "reduction", "model", "space", "openfoam", "parallel"]
# The model knows no grid and no case, so that it loads without them.
BARRED = {"model": {"space", "openfoam", "parallel"}}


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


def test_the_public_names_are_these():
    """Whatever is released keeps working, so a name may be added here but never removed."""
    names = "BlowUpError FoamromError Model assemble fit grid_space info load pod run sweep"
    assert foamrom.__all__ == names.split() and all(callable(getattr(foamrom, name)) for name in foamrom.__all__)
