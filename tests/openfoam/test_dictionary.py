import codecs
import pickle

import pytest
from foamlib import FoamFile
from hypothesis import given
from hypothesis import strategies as st
from openfoam.small_cases import put
from support.processes import execute

from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.parser import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.values import Quoted, Unevaluated, Units


@pytest.fixture
def read(tmp_path):
    return lambda text: read_dictionary(put(tmp_path / "system/someDict", text))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("8", 8),
        ("-1.5e-3", -0.0015),
        ("+.5", 0.5),
        ("yes", "yes"),
        ("0.1:0.2", "0.1:0.2"),
        ('"0.1:"', "0.1:"),
        ("(0 0 0) (1 1 1)", ([0, 0, 0], [1, 1, 1])),
        ('("../a b" ../c)', ["../a b", "../c"]),
        ("((0 0 0) (1 0 0))", [[0, 0, 0], [1, 0, 0]]),
        ("2(a b)", ["a", "b"]),
        ("2\n(\na\nb\n)", ["a", "b"]),
        ("List<word> 1(wall)", ["wall"]),
        ("table ((3 (1 0 0)))", ("table", [[3, [1, 0, 0]]])),
        ("Gauss linearUpwind grad(U)", ("Gauss", "linearUpwind", "grad(U)")),
        ("(grad(U) p)", ["grad(U)", "p"]),
        ("uniform(1 0 0)", ("uniform", [1, 0, 0])),
        ("1e-05 [m^2/s]", (1e-5, Units("m^2/s"))),
        ("1/* c; */// d\n", 1),
        ('"a \\"b\\" // c;"', 'a "b" // c;'),
        ("Gauss\n    linear", ("Gauss", "linear")),
        ("(one { a 1; })", ["one", {"a": 1}]),
        ("", ()),
    ],
)
def test_values(read, text, value):
    assert repr(read(f"key {text};\nnext 1;")) == repr({"key": value, "next": 1})


@pytest.mark.parametrize("mode", ["merge", "protect", "overwrite"])
def test_plain_entries_are_read_as_their_tokens_are(read, mode):
    """A comment before each entry keeps the scanner from taking it whole."""
    entries = ["inlet\n{", "type  nan;", "value uniform (1 -2.5e-3 .5);", "type slip;", "}", "inlet {", "k uniform 7;"]
    entries += ["a { }", "}", "b uniform (1 2);", "c uniform 1e5;"]
    plain, by_tokens = (read(f"#inputMode {mode}\nall {{ {gap.join(['', *entries])} }}") for gap in ("\n", "/**/"))
    assert repr(plain) == repr(by_tokens) and plain["all"]["c"] == ("uniform", 1e5)


def test_a_table_that_comes_again_is_read_as_it_stands(read):
    rows = [[k, [k / 8, 0, 1]] for k in range(60)]
    for expected in (rows, rows, [*rows, [60, 2.5]], rows[:-1], [*rows[:30], [30, 7], *rows[31:]], rows):
        found = read(f"key {expected};".translate(str.maketrans("[],", "() ")))["key"]
        assert repr(found) == repr(expected)
        found[0][1][0] = "changed by its reader"


@pytest.mark.parametrize("header", ["", "FoamFile { version 2.0; format ascii; }\n"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them(read, header, newline, encoding):
    text = f'{header}// ± 5 m²/s, Müller\nmodes\t8;\nwith "../étude";\n'.replace("\n", newline)
    assert read(text.encode(encoding)) == {"modes": 8, "with": "../étude"}


def test_blanks_pasted_from_the_web_are_blanks(read):
    assert read("a\u00a01;\n".encode() + codecs.BOM_UTF8 + b"b 2;\x1a") == {"a": 1, "b": 2}


MACROS = """
speed 2; flow ($speed 0 0); name speed;
base { type a; inner { x 1; } }
derived { $base; type b; inner { y 2; } }
deep { speed 3; near $speed; top $:speed; deeper { up $..speed; } }
dotted $base.inner.x;
nested ${$name};
pair uniform $flow; again $pair;
twice { a 1; } twice { b 2; }
gone 1; #remove gone
#default speed 7;
#ifeq $name speed
    branch first;
#else
    branch second;
#endif
"""


def test_macros(read):
    entries = read(MACROS + "slash $base/inner/x; org $!base/type; minus -$speed; d { up $../speed; }")
    assert entries["derived"] == {"type": "b", "inner": {"x": 1, "y": 2}}
    assert entries["base"] == {"type": "a", "inner": {"x": 1}}
    assert entries["deep"] == {"speed": 3, "near": 3, "top": 2, "deeper": {"up": 3}}
    assert entries["again"] == ("uniform", [2, 0, 0])
    assert [entries[key] for key in ("dotted", "nested", "slash", "org", "minus")] == [1, 2, 1, "a", -2]
    assert (entries["twice"], entries["branch"], entries["d"]) == ({"a": 1, "b": 2}, "first", {"up": 2})
    assert "gone" not in entries


@pytest.mark.openfoam
def test_macros_expand_as_in_openfoam(tmp_path):
    path = put(tmp_path / "someDict", MACROS)
    expanded = execute("foamDictionary", "-expand", path).stdout
    assert "$" not in expanded
    assert read_dictionary(path) == parse_dictionary(expanded, path)


def test_includes(read, tmp_path, monkeypatch):
    monkeypatch.setenv("FOAM_ETC", str(tmp_path / "etc"))
    put(tmp_path / "etc/caseDicts/shared", "e 5;")
    put(tmp_path / "system/sub/one", 'FoamFile { format ascii; } a 1; #include "two"')
    put(tmp_path / "system/sub/two", "b $a;")
    put(tmp_path / "constant/three", "c 3;")
    entries = read("""#include "sub/one"
        x { #include "$FOAM_CASE/constant/three" } y { #sinclude "<constant>/three"; }
        #includeIfPresent "absent"
        #includeEtc "caseDicts/shared"
        #includeEtc "caseDicts/absent"
    """)
    assert entries == {"a": 1, "b": 1, "x": {"c": 3}, "y": {"c": 3}, "e": 5}


@pytest.mark.parametrize(
    "code",
    [
        '#calc "1.0/3"',
        "#calc #{ 1; #}",
        "#eval{ sqrt(2) * ${a} }",
        "${{ 1 + 2 }}",
        "uniform (0 #eval{1} 0)",
        '#codeStream { code #{ system("touch ran"); os << "}"; #}; more { a 1; } }',
        "#{ if (a) { b; } #}",
        "$undefined",
    ],
)
def test_code_is_left_alone(read, code):
    entries = pickle.loads(pickle.dumps(read(f"a 1;\nb {code};\nc $b;\nd 2;")))
    assert isinstance(entries["b"], Unevaluated)
    assert entries["c"] == entries["b"]
    assert (entries["a"], entries["d"]) == (1, 2)


def test_branches(read):
    entries = read("""a 0; b 0; off no;
        #if $off
            #if true
                c 1;
            #endif
        #elif on
            c 2;
        #else
            c 3;
        #endif
        #if #eval "1 > 2"
            a 1;
        #else
            d 1;
        #endif""")
    assert (entries["b"], entries["c"]) == (0, 2)
    assert isinstance(entries["a"], Unevaluated) and isinstance(entries["d"], Unevaluated)


DOUBLING = "m0 (1 1);" + "".join(f"m{k + 1} ($m{k} $m{k});" for k in range(40))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("modes 8\nspace mesh;", "'modes' lacks its ';'"),
        ("d { modes 8 }", "'modes' lacks its ';'"),
        ("modes 8", "'modes' lacks its ';'"),
        ("d {\n b 1;\n", "'{' is never closed"),
        ("}", "closes nothing"),
        ("box (0 0 0;\nb 1;", r"'\(' is never closed"),
        ("box 0 0 0);", "expected a value"),
        ('b "open;\n', "a string starts here"),
        ("/* open\n", "a comment starts here"),
        ("b [0 1;", r"'\[' starts here"),
        ("b \0;", "unexpected byte 0x00"),
        ('#include "absent"', "absent does not exist"),
        ('#include "someDict"', "include itself"),
        ("#if true\nb 1;", "has no #endif"),
        ("#else", "has no #if"),
        pytest.param("b " + "(" * 5000, "nested more than 64", id="nesting"),
        pytest.param(DOUBLING, "macros expand to more than", id="doubling"),
    ],
)
def test_errors_give_file_and_line(read, text, cause):
    with pytest.raises(FoamromError, match=f"someDict, line 2: .*{cause}"):
        read("a 1;\n" + text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FoamromError, match="absent: cannot be read"):
        read_dictionary(tmp_path / "absent")


WORDS = st.text("abXY019_.", max_size=6).map("w{}".format)
NUMBERS = st.integers(-(10**9), 10**9) | st.floats(allow_nan=False, allow_infinity=False)
STRINGS = st.text(' ;{}()/*#$"aé', max_size=8).map(Quoted)
VALUES = st.recursive(WORDS | NUMBERS | STRINGS, lambda inner: st.lists(inner, max_size=4), max_leaves=8)
ENTRIES = st.dictionaries(WORDS, VALUES | st.dictionaries(WORDS, VALUES, max_size=3), max_size=5)


@given(entries=ENTRIES)
def test_entries_survive_writing_and_reading(tmp_path_factory, entries):
    assert parse_dictionary(entries_text(entries, ""), tmp_path_factory.getbasetemp()) == entries


def test_what_foamlib_writes_is_read(tmp_path):
    entries = {
        "a": 1,
        "b": 2.5e-7,
        "c": ["x", "y"],
        "d": {"div(phi,U)": ("Gauss", "linear"), "e": [1.5, 2, 3]},
    }
    FoamFile(put(tmp_path / "someDict", "")).update(entries)
    assert read_dictionary(tmp_path / "someDict") == entries


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("a 3{0}; b (2{(1 0 0)} 5);", {"a": [0, 0, 0], "b": [[[1, 0, 0], [1, 0, 0]], 5]}),
        ("a 1;\n#ifeq ($a 1)\nb yes;\n#else\nb no;\n#endif", {"a": 1, "b": "yes"}),
        ("#print\nsmooth { a 1; }", {"smooth": {"a": 1}}),
    ],
)
def test_syntax_of_newer_releases(tmp_path, text, entries):
    assert parse_dictionary(text, tmp_path / "file") == entries


def test_a_macro_that_names_its_own_file_ends_in_a_message(tmp_path):
    (tmp_path / "own").write_text("a $own!a;")
    with pytest.raises(FoamromError, match="include itself"):
        read_dictionary(tmp_path / "own")


def test_a_macro_falls_back_on_the_environment(read, tmp_path, monkeypatch):
    monkeypatch.setenv("NMODES", "8")
    entries = read("a $NMODES; b -${NMODES}; c $FOAM_CASE/x; d (${FOAM_CASE}/../y z); NMODES 3; e $NMODES;")
    assert [entries[key] for key in "abcde"] == [8, -8, f"{tmp_path}/x", [f"{tmp_path}/../y", "z"], 3]
