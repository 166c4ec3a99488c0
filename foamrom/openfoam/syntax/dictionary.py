"""Reading a dictionary file."""

from collections.abc import Sequence
from pathlib import Path

from foamrom.openfoam.syntax.files import locate, read_content
from foamrom.openfoam.syntax.header import read_header
from foamrom.openfoam.syntax.parser import Parser
from foamrom.openfoam.syntax.tokens import Scanner
from foamrom.openfoam.syntax.values import Entries


def read_dictionary(path: Path | str, case_root: Path | str | None = None, outer: Sequence[Entries] = ()) -> Entries:
    """The entries after the optional header, with macros and includes resolved.

    A value is an int, a float, a str (switches too), a list, a dict, `Units`, an array for a
    `List<...>` of numbers, or a tuple of these where an entry has several. A value that is or
    contains code is `Unevaluated`. `case_root` is what $FOAM_CASE and <case> stand for; by default,
    the folder above the file's. Macros also see the `outer` dictionaries.
    """
    path = locate(Path(path)) or Path(path)
    scanner = Scanner(read_content(path), str(path))
    read_header(scanner)
    return Parser(scanner, path, Path(case_root or path.absolute().parent.parent), outer).read_entries()


def parse_dictionary(text: str, path: Path, outer: Sequence[Entries] = ()) -> Entries:
    """The entries in a piece of text that was found in `path`."""
    scanner = Scanner(memoryview(text.encode()), str(path))
    return Parser(scanner, path, path.absolute().parent.parent, outer).read_entries()
