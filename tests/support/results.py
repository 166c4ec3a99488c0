"""Looking at results, and at what a command did to a folder."""

import json

import numpy as np

from foamrom.model.model_file import load_family
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.folders import Time


def summary_of(output):
    return json.loads((output / "summary.json").read_text())


def field_of(case, time, name, subdomain=0):
    opened = open_case(case)
    return opened.read_field(subdomain, Time(time, float(time)), name, opened.read_mesh(subdomain).layout)


def time_names(case):
    return sorted((path.name for path in case.glob("[0-9]*")), key=float)


def contents(folder, without=()):
    """Every file's bytes, by its path in the folder."""
    files = (path for path in folder.rglob("*") if path.is_file())
    named = {str(path.relative_to(folder)): path for path in files}
    return {name: path.read_bytes() for name, path in named.items() if not name.startswith(tuple(without))}


def operator_gap(first, second):
    """Between the models in two output folders."""
    return gap_between(*(load_family(output / "model.npz").operators for output in (first, second)))


def gap_between(a, b):
    """The largest difference between two models' operators, relative to each operator's size."""
    pairs = zip([*a.galerkin, *a.memory], [*b.galerkin, *b.memory], strict=True)
    return max(np.abs(x - y).max() / np.abs(x).max() for x, y in pairs)


def read_table(path):
    """Columns by name."""
    names = [line for line in path.read_text().splitlines() if line.startswith("#")][-1].split()[1:]
    return dict(zip(names, np.genfromtxt(path, ndmin=2).T, strict=True))
