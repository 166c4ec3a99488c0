import re

import pytest
from support.flows import write_text
from support.processes import python

from foamrom.errors import FoamromError, UsageError
from foamrom.workflow.settings.layers import Settings, dictionary_layer, option_layer, resolve
from foamrom.workflow.settings.options import OPTIONS


def settings(case, text, **options):
    write_text(case / "system/foamromDict", text)
    return resolve(case, dictionary_layer(case), option_layer(options))


def test_an_option_beats_the_dictionary_which_beats_the_default(tmp_path):
    chosen = settings(tmp_path, "modes 6; holdOut 0.5; output results;", hold_out="0.1")
    assert (chosen.modes, chosen.hold_out, chosen.model) == (6, 0.1, "eapg-matrix")
    assert chosen.output == str(tmp_path / "results")
    chosen = settings(tmp_path, "modes 6;", truncation=0.01)
    assert (chosen.modes, chosen.truncation) == (None, 0.01)


@pytest.mark.parametrize(
    ("text", "options", "space", "projection"),
    [
        ("", {}, "mesh", None),
        ("spacing 0.1;", {}, "cartesian", None),
        ("space mesh;", {"spacing": 0.1}, "cartesian", None),
        ("space cartesian; spacing 0.1;", {"space": "mesh"}, "mesh", None),
        ("pressureProjection off;", {}, "mesh", False),
    ],
)
def test_the_space_follows_from_what_is_given(tmp_path, text, options, space, projection):
    chosen = settings(tmp_path, text, **options)
    assert (chosen.space, chosen.pressure_projection) == (space, projection)


@pytest.mark.parametrize(
    ("entry", "typed", "name", "value"),
    [
        ("time 0.1:0.2", "0.1:0.2", "time", [[0.1, 0.2]]),
        ('time ":1e-3,2,5:"', ":1e-3,2,5:", "time", [[None, 1e-3], [2, 2], [5, None]]),
        ("time 1:,2:", "1:, 2:", "time", [[1, None], [2, None]]),
        ("time 1 : 2", "1 : 2", "time", [[1, 2]]),
        ("spacing 0.5", "0.5", "spacing", [0.5] * 3),
        ("spacing (1 2 3)", "(1 2 3)", "spacing", [1, 2, 3]),
        ("box (-1 0 0) (1 1 1)", "(-1 0 0) (1 1 1)", "box", [[-1, 0, 0], [1, 1, 1]]),
        ("box ((-1 0 0) (1 1 1))", "((-1 0 0)(1 1 1))", "box", [[-1, 0, 0], [1, 1, 1]]),
        ("probes ((1 2 3))", "(1 2 3)", "probes", [[1, 2, 3]]),
        ("fields (p nut)", "(p nut)", "fields", ["p", "nut"]),
        ('forces { patches ("wall.*"); }', "wall.*", "forces", {"patches": ["wall.*"]}),
        ("eddyViscosity yes", "on", "eddy_viscosity", True),
        ("caseNu [0 2 -1 0 0 0 0] 1e-5", "1e-5", "case_nu", 1e-5),
        ("model eAPG-scalar", "eapg-scalar", "model", "eapg-scalar"),
        ("eddyViscosity 0", "0", "eddy_viscosity", False),
        ("timeStepError 1", "y", "time_step_error", True),
        ("nu nu [0 2 -1 0 0 0 0] 0.01", "[0 2 -1 0 0 0 0] 0.01", "nu", 0.01),
        ("endTime 2 [min]", "2 [min]", "end_time", 120),
        ("box (0 0 0) (50 25 100) [cm]", "(0 0 0) (0.5 0.25 1)", "box", [[0, 0, 0], [0.5, 0.25, 1]]),
        ("U0 12; forces { magUInf [m/s] $U0; }", {"magUInf": 12}, "forces", {"magUInf": 12}),
        ('forces "(a|b)_(c|d)"', '("(a|b)_(c|d)")', "forces", {"patches": ["(a|b)_(c|d)"]}),
        ("probes { type probes; probeLocations 1((1 2 3)); }", "((1 2 3))", "probes", [[1, 2, 3]]),
    ],
)
def test_dictionary_and_command_line_spell_values_alike(tmp_path, entry, typed, name, value):
    assert getattr(settings(tmp_path, entry + ";"), name) == option_layer({name: typed})[name] == value
    assert option_layer({name: value})[name] == value, "what is stored must pass again as it is"


def test_paths_in_the_dictionary_start_from_the_case(tmp_path):
    chosen = settings(tmp_path / "case", 'with ("../Re 80" ../Re140);')
    assert chosen.with_cases == [str(tmp_path / "Re 80"), str(tmp_path / "Re140")]


@pytest.mark.parametrize(
    ("entry", "name", "path"),
    [
        ('output "$FOAM_CASE/results"', "output", "results"),
        ('output "${FOAM_CASE}/../$FOAM_CASENAME-rom"', "output", "../case-rom"),
        ("output ${FOAM_CASE}/results", "output", "results"),
        ("output <case>/results", "output", "results"),
        ('output "$SCRATCH/rom"', "output", "../scratch/rom"),
        ('label fine; output "rom-$label"', "output", "rom-fine"),
        ("output 2024", "output", "2024"),
        ('inputs "<constant>/gust.csv"', "inputs", "constant/gust.csv"),
        ("start 2", "start", "2"),
        ("start 1e-05", "start", "1e-05"),
    ],
)
def test_paths_as_openfoam_expands_them(tmp_path, monkeypatch, entry, name, path):
    monkeypatch.setenv("SCRATCH", str(tmp_path / "scratch"))
    assert getattr(settings(tmp_path / "case", entry + ";"), name) == str((tmp_path / "case" / path).resolve())


def test_a_start_is_sought_in_the_working_folder_and_then_in_the_case(tmp_path, monkeypatch):
    for folder in ("case/2", "case/processor0/0.50", "case/3", "here/3", "here/4"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "here")

    def found(typed):
        return option_layer({"start": typed}, tmp_path / "case")["start"].removeprefix(f"{tmp_path}/")

    assert [found(typed) for typed in ("2", 0.5, "4", "../case/3")] == ["case/2", "case/0.5", "here/4", "case/3"]
    assert found("processor0/0.50") == "case/processor0/0.50"
    with pytest.warns(UserWarning, match="For the case's own time, give .*case/3"):
        assert found("3") == "here/3"


def test_an_included_file_may_hold_other_values_but_no_misspelt_setting(tmp_path):
    write_text(tmp_path / "system/shared", "flowVelocity (1 0 0); rank 6;")
    assert settings(tmp_path, '#include "shared"\nmodes $rank;').modes == 6
    write_text(tmp_path / "system/shared", "holdout 0.5;")
    with pytest.raises(FoamromError, match="Did you mean 'holdOut'"):
        settings(tmp_path, '#include "shared"')


def test_a_dictionary_as_people_type_it(tmp_path):
    (tmp_path / "system").mkdir()
    (tmp_path / "system/foamromDict").write_bytes(b"\xef\xbb\xbfmodes 6; // caf\xe9\r\nspace\tcartesian;\r\n")
    assert dictionary_layer(tmp_path) == {"modes": 6, "space": "cartesian"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("holdout 0.2;", "'holdout' is not a setting. Did you mean 'holdOut'"),
        ("nModes 8;", "Did you mean 'modes'"),
        ("forces { Arf 1; }", "Did you mean 'Aref'"),
        ("modes 8 space mesh;", "semicolon"),
        ("modes 8.5;", "whole number from 1 to 256"),
        ("holdOut 25;", "fraction"),
        ("spacing 0,005;", "positive length"),
        ("spacing 1,5 2;", "positive length"),
        ("time 0,1:0,2;", "range of times"),
        ("probes ((1 2) (3 4) (5 6));", "list of points"),
        ("box (1 1 1) (0 0 0);", "two corners"),
        ("caseNu nan;", "positive number"),
        ("caseNu [0 1 0 0 0 0 0] 1;", "m²/s"),
        ('modes #calc "4*2";', "Write its value out"),
        ("nu [1 -1 -1 0 0 0 0] 1e-3;", "m²/s"),
        ("eddyViscosity 2;", "on or off"),
        ("output 0.10;", "in quotes"),
        ('output "$NO_SUCH_VARIABLE/rom";', "is not defined"),
        ("mode 4; // $mode", "Did you mean 'modes'"),
        ("modes 4; truncation 0.1;", "Keep one"),
    ],
)
def test_a_wrong_entry_names_the_file_and_the_way_out(tmp_path, text, message):
    with pytest.raises(FoamromError, match=f"foamromDict.*{message}") as raised:
        settings(tmp_path, text)
    assert not isinstance(raised.value, UsageError)


@pytest.mark.parametrize("options", [{"mode": 3}, {"modes": 0}, {"modes": 3, "truncation": 0.1}, {"time": "2:1"}])
def test_a_wrong_option_is_a_wrong_call(options):
    with pytest.raises(UsageError):
        option_layer(options)


def test_a_type_checker_reads_the_settings(repository, tmp_path):
    right = ['run("a", "fit", modes=8, with_cases=[Path("b")], probes=[(0, 1, 2)])', 'export("a", "m.c", nu=0.1)']
    wrong = ['run("a", mode=8)', 'run("a", modes="8")', 'run("a", space="grid")', 'sweep("a", [1.0], end_time=1)']
    wrong += ['check("a", "b", nu=1)', 'estimate("a", "b", start=1)', 'sensors("a", 3, inputs="b")', 'rnu("a")']
    wrong += ['export("a", "m.c", modes=4)']
    script = tmp_path / "script.py"
    script.write_text("import foamrom; from pathlib import Path" + "".join(f"\nfoamrom.{x}" for x in right + wrong))
    # The package's own imports are mypy's slow part, and are not what is tested here.
    modules = ("__init__.pyi", "workflow/runner.py", "workflow/settings/options.py", "workflow/commands/exporting.py")
    files = [script, *(repository / "foamrom" / name for name in modules)]
    words = ["--config-file=", "--follow-imports=skip", "--no-site-packages", "--cache-dir", tmp_path, *files]
    report = python("-m", "mypy", *words, status=1).stdout
    lines = {int(number) for number in re.findall(r"script.py:(\d+): error", report)}
    assert lines == set(range(2 + len(right), 2 + len(right + wrong)))


def test_every_option_is_a_setting_and_is_documented(repository):
    manual = (repository / "docs/commands.md").read_text()
    assert {option.name for option in OPTIONS} | {"hold_out_is_given", "face_fields"} == set(
        Settings.__dataclass_fields__
    )
    assert [option.key for option in OPTIONS if f"| `{option.key}" not in manual] == []
