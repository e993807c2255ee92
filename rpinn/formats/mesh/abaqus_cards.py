"""The syntax of an Abaqus or CalculiX deck: keyword lines, their data, comments and includes."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from difflib import get_close_matches

from rpinn.formats.mesh.contents import MeshError, unread
from rpinn.formats.mesh.decks import Lines, Source, parse_lines

# A comment, or a keyword line. That goes on after a comma, but only with parameters, since
# CalculiX allows a last comma.
_STARRED = re.compile(
    r"(\n[^\S\n]*\*(?:\*|(?:.*,[ \t]*\n(?=[^*\n]*=|[ \t]*(?i:generate|internal|unsorted)\b))*).*)"
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
# The keywords that are read, with the parameters that are understood.
_GEOMETRY: dict[str, tuple[str, ...]] = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART"),
    "INCLUDE": ("INPUT",),
    **dict.fromkeys(
        ["NSET", "ELSET"], ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
    ),
    **dict.fromkeys(["SYSTEM", "ENDPART", "ENDINSTANCE"], ()),
}
# Those that only give names, so that their other parameters do no harm.
_NAMING: dict[str, tuple[str, ...]] = {"SURFACE": ("NAME", "TYPE", "COMBINE", "CROP")}
_NAMING |= dict.fromkeys(["SOLIDSECTION", "SHELLSECTION"], ("ELSET", "MATERIAL"))
# Those that make, move or remove nodes and elements.
_UNREAD = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "MODELCHANGE", "PERIODICMEDIA"),
)


@dataclass
class Card:
    """A keyword, in capitals and without blanks, with its parameters and the text below it."""

    keyword: str
    place: str
    parameters: dict[str, str] = field(default_factory=dict)
    pieces: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """Return the fields of each data line."""
        return list(filter(None, map(_fields, "\n".join(self.pieces).split("\n"))))

    def numbers(self, kind: type) -> Lines:
        """Return the numbers of each data line. Among floats, an empty field is zero."""
        text = "\n".join(self.pieces)
        text = re.sub(r",[ \t]*(?=,[ \t,]*[^\s,])", ",0", text) if kind is float else text
        return parse_lines(text.replace(",", " "), kind, self.place)

    def need(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise self.error(f"`{parameter.lower()}=` is missing. Add it.")
        return self.parameters[parameter]

    def error(self, message: str) -> MeshError:
        return MeshError(f"{self.place}, {message}")


def read_cards(source: Source, cards: list[Card]) -> list[Card]:
    """Append a file's cards to those before it. Its first data go to the card that is open."""
    above, *pieces = _STARRED.split("\n" + source.text())
    cards[-1].pieces.append(above)
    number, file = above.count("\n"), f" of {source.chain[-1].name}" if source.chain[1:] else ""
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        if (starred := line.strip()).strip("*") and not starred.startswith("**"):
            card = _card(_fields(starred[1:]) or [""], f"on line {number + 1}{file}")
            cards += [card] if card.keyword != "INCLUDE" else []
            if card.keyword in _GEOMETRY and "INPUT" in card.parameters:
                try:
                    included = source.included(card.parameters["INPUT"], card.place)
                except MeshError:
                    # Within the steps, a missing file can only hold loads.
                    if all(earlier.keyword != "STEP" for earlier in cards):
                        raise
                else:
                    read_cards(included, cards)
        cards[-1].pieces.append(data)
        number += line.count("\n") + data.count("\n")
    return cards


def _card(fields: list[str], line: str) -> Card:
    """Return a keyword line's card, or refuse one that may change the geometry unseen."""
    place = f"under *{fields[0]} {line}"
    card = Card(_expanded(fields[0], [*_GEOMETRY, *_NAMING, *_UNREAD, "PARAMETER"], place), place)
    known = (_GEOMETRY | _NAMING).get(card.keyword, ())
    for key, _, value in (parameter.partition("=") for parameter in fields[1:]):
        card.parameters[name := _expanded(key, known, place)] = value.strip().strip('"')
        if card.keyword in _GEOMETRY and name not in known:
            raise unread(f"the parameter `{key.strip()[:40]}` {place}")
    if card.keyword in _UNREAD and "CONTACT" not in card.parameters.get("TYPE", "").upper():
        raise card.error(
            "nodes or elements are generated, moved or removed, which rpinn does not do. "
            "Import the deck in a preprocessor and export it, so that it lists just the mesh."
        )
    if card.keyword not in _GEOMETRY:
        for meant in get_close_matches(card.keyword, list(_GEOMETRY), 1, 0.85):
            raise card.error(f"this is no keyword. Did you mean *{meant.title()}?")
    return card


def _expanded(text: str, names: Collection[str], place: str) -> str:
    """Return the name that the text abbreviates, or else the text, in capitals without blanks."""
    word = "".join(text.split()).upper()
    fitting = [name for name in names if name.startswith(word) and word not in names]
    if len(fitting) > 1:
        raise MeshError(f"{place}, `{word}` could be {' or '.join(fitting[:3])}. Write it out.")
    return fitting[0] if fitting else word


def _fields(line: str) -> list[str]:
    return [text for text in map(str.strip, _FIELD.findall(line)) if text]
