"""Bytes to a libSBML model. The XML is screened first, so that libSBML never sees an entity or another file's name."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any
from xml.parsers import expat

from epifork.model.encodings import decode
from epifork.model.errors import ModelError, Place
from epifork.model.names import shown

NAMESPACE = "urn:epifork:model:1"
KEYED_LINE = re.compile(r"(infected|new infections|period|vary|uncertain|claim): .*")
_DEEPEST, _WIDEST = 1000, 5000  # libSBML recurses over both
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ required")
# Faults in metadata, annotations, units and notes, by their numbers in the specification. None changes the equations.
_HARMLESS = (range(10307, 10310), range(10311, 10312), range(10401, 10600), range(10701, 10900), range(99401, 99408))


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise ModelError("Reading SBML needs python-libsbml. Install it with: pip install python-libsbml") from None
    return libsbml


def place_of(element: Any, name: str = "") -> Place:
    """An element's line, with its kind and its identifier or else `name`."""
    name = name or element.getId()
    return Place(element.getLine() or None, element.getElementName() + (f" '{shown(name)}'" if name else ""))


def open_document(data: bytes) -> tuple[Any, list[tuple[str, Place]]]:
    """The document, and the lines of model text that an export left in its annotation."""
    libsbml = library()
    text = _text(data)
    keyed = _Screen().run(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not any(error.getErrorId() in ids for ids in _HARMLESS):
            detail = error.getMessage().partition("\nReference:")[2].partition("\n")[2].strip()
            cause = shown(detail or error.getShortMessage(), 300).rstrip(".")
            raise ModelError(
                f"This is not valid SBML: {cause}. Correct it, or export it again.", error.getLine() or None
            )
    if document.getModel() is None:
        raise place_of(document).error("The file holds no model. Export it again.")
    return document, keyed


def _text(data: bytes) -> str:
    """The file with its lines where they were, declared as the UTF-8 in which libSBML will get it."""
    text = None
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data):
        with suppress(LookupError, ValueError):
            text = data.decode(declared[1].decode())
    if text is None or not text.lstrip().startswith("<?xml"):
        text = decode(data)
    text = re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a")
    text = re.sub(r"\A[\s\ufeff]*<\?xml\s[^>]*\?>", lambda match: "\n" * match[0].count("\n"), text)
    return '<?xml version="1.0" encoding="UTF-8"?>' + text.encode(errors="replace").decode()


class _Screen:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.characters
        self.children: list[int] = []  # how many each open element has had
        self.words: list[str] = []
        self.keyed: list[tuple[str, Place]] = []

    def run(self, text: str) -> list[tuple[str, Place]]:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            message = (
                f"This is not well-formed XML: {expat.ErrorString(error.code)}. Is the file whole, and is it SBML?"
            )
            raise ModelError(message, error.lineno) from None
        return self.keyed

    @property
    def place(self) -> Place:
        return Place(self.parser.CurrentLineNumber)

    def doctype(self, *_: Any) -> None:
        raise self.place.unsupported("a DOCTYPE, whose entities could name other files", "SBML needs none: remove it.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not self.children:
            self.check_root(name, attributes)
        else:
            self.children[-1] += 1
        if name == "externalModelDefinition":
            raise self.place.unsupported("an external model definition", "Flatten the model into one file.")
        self.children.append(0)
        self.words.clear()
        if len(self.children) > _DEEPEST:
            raise self.place.error(f"Elements are nested more than {_DEEPEST:,} deep, the limit. Split the formula.")

    def check_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self.place.error(f"The file starts with <{shown(name)}>, so it is not SBML. Name the model's file.")
        if attributes.get("level", "").strip() == "1":
            raise self.place.unsupported("SBML Level 1", "Save the model as Level 2 or 3.")
        for key, value in attributes.items():
            if (package := _PACKAGE.fullmatch(key)) and value.strip() in ("true", "1"):
                remedy = "Flatten the model into one file." if package[1] == "comp" else "Export it as core SBML."
                raise self.place.unsupported(f"the SBML package '{shown(package[1])}'", remedy)

    def characters(self, text: str) -> None:
        self.words.append(text)

    def end(self, tag: str) -> None:
        if self.children.pop() > _WIDEST and tag.endswith(" apply"):
            raise self.place.error(f"An operation has over {_WIDEST:,} arguments, the limit. Split the formula.")
        if tag == f"{NAMESPACE} line":
            line, place = " ".join("".join(self.words).split()), Place(self.place.line, "the epifork annotation")
            if not KEYED_LINE.fullmatch(line):
                raise place.error(f"'{shown(line)}' is not a line such as 'infected: I'. Correct or remove it.")
            self.keyed.append((line, place))
