"""Damage one file of a small case at a time, and read the case. Only a FoamromError may come of it.

    python tests/openfoam/fuzz.py [COUNT [SEED]]

Memory is capped at 4 GiB, and each damaged case at 10 s.
"""

import gzip
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from openfoam.small_cases import BINARY, FORMS, collate, put, write_case

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.writing import copy_mesh
from foamrom.openfoam.setup.force_settings import read_force_sets
from foamrom.openfoam.setup.physics import inspect_physics, read_viscosity

TYPED_FILES = {
    "constant/transportProperties": """transportModel Newtonian; base { nu 15; }
#ifeq $base.nu 15
nu nu [cSt] ${base/nu};
#else
nu #calc "1/3";
#endif
""",
    "constant/fvOptions": "push { type meanVelocityForce; active yes; Ubar (1 0 0); code #{ } #}; }",
    "system/fvSchemes": 'ddtSchemes { default backward; } divSchemes { div(phi,U) Gauss linear; "a.*" 1; }',
    "system/controlDict": """application pimpleFoam; speed 2;
functions
{
    #includeFunc forces(patches=(inlet), CofR=(0 0 0))
    drag { type forceCoeffs; patches ("wall.*"); magUInf $speed; CofR (0 0 #eval{1/2}); }
}
""",
    "0/values": "flow (1 0 0); wall { type fixedValue; value uniform (0 0 0); } #remove (a b)",
    "0/U": """#include "values"
dimensions [m/s];
internalField uniform $flow;
boundaryField
{
    #includeEtc "caseDicts/setConstraintTypes"
    solid { $:wall; }
    "in.*" { type table; rows ((0 (1 0 0)) (3 (1 0 0))); value nonuniform List<vector> 2{(1 2 3)}; }
}
""",
}
INSERTS = [
    *b'( ) { } ; " [ ] /* // #{ #} $ ${ $.. - . e 0 -1 1e999 nan inf 0.5 99999999999 4294967296'.split(),
    *b"List<scalar> List<vector> List<label> List<bool> uniform nonuniform binary ascii FoamFile".split(),
    *b"#include #if #else #endif #calc #codeStream #remove #inputMode #includeFunc $internalField".split(),
    *(b"\0", b"\xff\xfe", b"\n", b"(" * 300, b"9" * 5000, b"999999999999{0}", b'#include "U"', b"[m^1e308]"),
    b" List<scalar> 2(1 2) ",
]


def write_cases(folder):
    roots = [write_case(folder / f"form{k}", form, times=("1", "2")) for k, form in enumerate(FORMS.values())]
    parts = [write_case(folder / f"decomposed/processor{rank}", BINARY, times=("1", "2")) for rank in (0, 1)]
    roots.append(folder / "decomposed")
    roots += [collate(folder / style, parts, "processors2", style) for style in ("old", "keyed")]
    typed = write_case(folder / "typed", times=("1",))
    for name, text in TYPED_FILES.items():
        put(typed / name, text)
    files = [(root, path) for root in roots for path in sorted(root.rglob("*")) if path.is_file()]
    return files + 8 * [(typed, typed / name) for name in TYPED_FILES]


def damage(content, chance):
    if content[:2] == b"\x1f\x8b" and chance.random() < 0.7:
        return gzip.compress(damage(gzip.decompress(content), chance), mtime=0)
    for _ in range(chance.choice((1, 1, 1, 2, 4))):
        start = chance.randrange(len(content) + 1)
        stop = start + chance.choice((1, 1, 4, 30))
        words = list(re.finditer(rb"[\w.#$-]+", content))
        kind = chance.randrange(8)
        if kind >= 6 and words:
            start, stop = chance.choice(words).span()
        replacement = [
            b"",
            b"",
            chance.randbytes(stop - start),
            bytes(stop - start),
            content[start:stop] * 2,
            chance.choice(INSERTS) + content[start:stop],
            chance.choice(INSERTS),
            b"%d" % chance.randrange(40),
        ][kind]
        content = content[:start] + replacement + (content[stop:] if kind else b"")
    return content


def read_everything(root, scratch):
    case = open_case(root)
    inspect_physics(case)
    read_force_sets(case)
    for subdomain in range(case.subdomains):
        mesh = case.read_mesh(subdomain)
        mesh_geometry(mesh)
        for snapshot in case.times:
            for name in case.field_names(snapshot) & {"U", "p"}:
                mapped = case.read_field(subdomain, snapshot, name, mesh.layout, in_place=True)
                field = case.read_field(subdomain, snapshot, name, mesh.layout)
                assert mapped.internal.tobytes() == field.internal.tobytes()
        copy_mesh(case, subdomain, scratch)
    if (root / "constant/transportProperties").exists():
        read_viscosity(case)


def fuzz(folder, count, seed, before_each=lambda: None):
    """How many damaged cases were read and refused, and the traceback of each that ended otherwise."""
    files, outcomes, failures = write_cases(folder), Counter(), []
    for trial in range(count):
        chance = random.Random(f"{seed} {trial}")
        root, path = chance.choice(files)
        sound = path.read_bytes()
        path.write_bytes(damage(sound, chance))
        before_each()
        try:
            with warnings.catch_warnings(action="error"):
                read_everything(root, folder / "scratch")
            outcomes["read"] += 1
        except FoamromError as error:
            outcomes["refused"] += 1
            if str(root) not in str(error):
                failures.append(f"Trial {trial}, {path}: the message names no file: {error}")
        except Exception:
            failures.append(f"Trial {trial}, {path}:\n{traceback.format_exc()}")
        path.write_bytes(sound)
    return outcomes, failures


def main(count=10_000, seed=0):
    def give_up(*_):
        raise RuntimeError("no end after 10 s")

    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
    signal.signal(signal.SIGALRM, give_up)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        read_everything(write_case(Path(folder, "compile")), Path(folder, "scratch"))
        outcomes, failures = fuzz(Path(folder), count, seed, lambda: signal.alarm(10))
        signal.alarm(0)
    print(
        *failures,
        f"{dict(outcomes)}, {len(failures)} failures, {time.perf_counter() - start:.0f} s",
        sep="\n",
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
