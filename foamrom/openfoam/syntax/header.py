"""The FoamFile header, which says how the rest of a file is stored."""

import re

from foamrom.openfoam.syntax.tokens import Encoding, Scanner

Header = dict[str, str]


def read_header(scanner: Scanner) -> Header:
    """Read the header, if the file has one, and set the scanner's encoding from it."""
    if scanner.peek()[:2] != ("word", "FoamFile"):
        return {}
    scanner.take()
    scanner.expect("{", "the '{' of the FoamFile header")
    header = {}
    while not scanner.accept("}"):
        if scanner.accept(";"):
            continue
        key = scanner.expect("word", "a keyword or the '}' of the FoamFile header")
        words = []
        while not scanner.accept(";"):
            token = scanner.take()
            if token.kind in ("end", "{", "}"):
                cause = f"the header entry {key} lacks its ';', or the file is truncated"
                raise scanner.error(cause, key.start)
            words.append(str(token.value))
        header[key.value] = " ".join(words)
    scanner.encoding = encoding_of(header, scanner)
    return header


def encoding_of(header: Header, scanner: Scanner) -> Encoding:
    form, arch = header.get("format", "ascii"), header.get("arch", "")
    if form not in ("ascii", "binary"):
        raise scanner.error(f"the header's format is {form!r}, but only ascii and binary can be read")
    bits = dict(re.findall(r"(label|scalar)\s*=\s*(\w*)", arch))
    if form == "binary" and not set(bits.values()) <= {"32", "64"}:
        raise scanner.error(f"the header's arch is {arch!r}, but only 32 and 64 bits can be read")
    sizes = {"32": 4, "64": 8}
    label, scalar = (sizes.get(bits.get(kind, "")) for kind in ("label", "scalar"))
    return Encoding(form == "binary", ">" if "MSB" in arch else "<", label, scalar)
