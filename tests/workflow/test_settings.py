import pytest
from support.flows import write_text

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
        ("model eapg-scalar", "eapg-scalar", "model", "eapg-scalar"),
    ],
)
def test_dictionary_and_command_line_spell_values_alike(tmp_path, entry, typed, name, value):
    assert getattr(settings(tmp_path, entry + ";"), name) == option_layer({name: typed})[name] == value


def test_paths_in_the_dictionary_start_from_the_case(tmp_path):
    chosen = settings(tmp_path / "case", 'with ("../Re 80" ../Re140);')
    assert chosen.with_cases == [str(tmp_path / "Re 80"), str(tmp_path / "Re140")]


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
        ("modes 8.5;", "whole number from 1 to 128"),
        ("holdOut 25;", "fraction"),
        ("spacing 0,005;", "positive length"),
        ("spacing 1,5 2;", "positive length"),
        ("time 0,1:0,2;", "range of times"),
        ("probes ((1 2) (3 4) (5 6));", "list of points"),
        ("box (1 1 1) (0 0 0);", "two corners"),
        ("caseNu nan;", "positive number"),
        ("caseNu [0 1 0 0 0 0 0] 1;", "m²/s"),
        ('modes #calc "4*2";', "Write its value out"),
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


def test_every_option_is_a_setting_and_is_documented(repository):
    manual = (repository / "docs/commands.md").read_text()
    assert {option.name for option in OPTIONS} | {"hold_out_is_given"} == set(Settings.__dataclass_fields__)
    assert [option.key for option in OPTIONS if f"| `{option.key}" not in manual] == []
