"""Abaqus and CalculiX decks: parts and their instances, sets and surfaces.

Each instance, and the model around them, is a scope with its own labels and names. A set is of
one kind: NSET, ELSET, the elements of a MATERIAL, the faces of a SURFACE, or the NODES of one.
A face has the number `_FACES * element + side`.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh import abaqus_geometry as geometry
from rpinn.formats.mesh.abaqus_cards import Card, read_cards
from rpinn.formats.mesh.contents import SINGLE_PRECISION, Contents, Labels, MeshError, limit_cells
from rpinn.formats.mesh.decks import Source, parse_numbers

_FACES = 6
_COMBINE: dict[str, Any] = {"INTERSECTION": np.intersect1d, "DIFFERENCE": np.setdiff1d}
_NONE = np.empty(0, np.int64)
_MODEL = ""  # the name of the scope around the instances


def read_abaqus(path: Path, _: bytes) -> Contents:
    cards = read_cards(Source([path], []), [Card("", "above the first keyword")])
    deck, scopes = _Deck(), _scopes(cards)
    # A line that ends with a comma goes on. A part counts once for each of its instances.
    texts = [text for _, of in scopes for c in of if c.keyword == "ELEMENT" for text in c.pieces]
    limit_cells(sum(text.rstrip().count("\n") - text.count(",\n") for text in texts))
    for instance, scope_cards in scopes:
        deck.add_scope(instance, scope_cards)
    return deck.finish()


def _scopes(cards: list[Card]) -> list[tuple[Card | None, list[Card]]]:
    """Return each instance with its part's cards and its own, and last the cards outside them."""
    parts: dict[str, list[Card]] = {}
    model, instances = list[Card](), list[tuple[Card | None, list[Card]]]()
    current = model
    for card in cards:
        if card.keyword == "PART":
            if card.need("NAME").upper() in parts:
                raise card.error(f"there is already a part '{card.need('NAME')}'. Rename one.")
            current = parts[card.need("NAME").upper()] = [card]
        elif card.keyword == "INSTANCE":
            if card.need("PART").upper() not in parts:
                raise card.error(f"there is no part '{card.need('PART')}' above. Add it.")
            instances.append((card, current := list(parts[card.need("PART").upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = model
        else:
            current.append(card)
    if current is not model:
        raise MeshError("the last *Part or *Instance has no end. Export the deck again.")
    # Without an assembly, each part stands where it was drawn.
    instances = instances or [(replace(part[0], pieces=[]), part) for part in parts.values()]
    return [*instances, (None, model)]


class _Deck:
    """Its `labels` are kept by scope and kind, and its `sets` by those and a name in capitals."""

    def __init__(self) -> None:
        self.contents, self.scope = Contents(), _MODEL
        self.labels: dict[tuple[str, str], Labels] = {}
        self.sets: dict[tuple[str, str, str], list[Indices]] = defaultdict(list)
        self.instances: dict[str, str] = {}  # as they are spelt
        self.spellings: dict[str, str] = {}  # of the sets
        self.internal: set[str] = set()
        self.shells: set[int] = set()  # the indices of their blocks
        self.size = 0.0  # the largest coordinate of any part

    def add_scope(self, instance: Card | None, cards: list[Card]) -> None:
        self.scope = instance.need("NAME").upper() if instance else _MODEL
        if instance and self.scope in self.instances:
            raise instance.error("there is already an instance of this name. Rename one.")
        self.instances |= {self.scope: instance.need("NAME")} if instance else {}
        self._add_nodes(cards, instance)
        self._add_elements([card for card in cards if card.keyword == "ELEMENT"])
        for keyword in ("ELSET", "NSET", "SURFACE", "SOLIDSECTION", "SHELLSECTION"):
            for card in (card for card in cards if card.keyword == keyword):
                (self._add_surface if keyword == "SURFACE" else self._add_set)(card)

    def _add_nodes(self, cards: list[Card], instance: Card | None) -> None:
        count, system, tables = len(self.contents.points), None, [(_NONE, np.empty((0, 3)))]
        for card in cards:
            system = card if card.keyword == "SYSTEM" else system
            if card.keyword == "NODE":
                tables.append(geometry.read_nodes(card, system))
                numbers = np.arange(count, count := count + len(tables[-1][0]))
                self._extend("NSET", card.parameters.get("NSET"), numbers)
        labels, points = map(np.concatenate, zip(*tables, strict=True))
        self.size = max(self.size, np.abs(points).max(initial=0))
        placed = geometry.placed(points, instance) if instance else points
        self.labels[self.scope, "NSET"] = self.contents.add_nodes(labels, placed)

    def _add_elements(self, cards: list[Card]) -> None:
        first, labels = self.contents.starts[-1], [_NONE]
        for card in cards:
            kind = "".join(card.need("TYPE").split()).upper()
            shape, rows = geometry.read_elements(card, kind)
            if re.match(geometry.SHELLS, kind) and len(rows):
                self.shells.add(len(self.contents.blocks))
            numbers = self.contents.add(shape, rows[:, 1:], labels=self.labels[self.scope, "NSET"])
            self._extend("ELSET", card.parameters.get("ELSET"), numbers)
            labels.append(rows[:, 0])
        self.labels[self.scope, "ELSET"] = Labels(np.concatenate(labels), first)

    def _extend(self, kind: str, name: str | None, members: Indices) -> None:
        if name:
            self.spellings.setdefault(name.upper(), name)
            self.sets[self.scope, kind, name.upper()].append(members)

    def _add_set(self, card: Card) -> None:
        kind, parameters = card.keyword, card.parameters
        if kind.endswith("SECTION"):
            cells = self._member(self.scope, "ELSET", card.need("ELSET"))
            self._extend("MATERIAL", parameters.get("MATERIAL"), _NONE if cells is None else cells)
            return
        source = parameters.get("INSTANCE", "").upper() or self.scope
        if (source, kind) not in self.labels:
            raise card.error(f"there is no instance '{parameters['INSTANCE']}'. Correct the name.")
        if kind == "NSET" and (name := parameters.get("ELSET")):
            chosen = self.contents.select(self._members(source, "ELSET", [name], card))
            members = np.concatenate([_NONE, *(block.nodes.ravel() for *_, block in chosen)])
        elif "GENERATE" in parameters:
            members = _generated(self.labels[source, kind], card)
        else:
            members = self._members(source, kind, list(chain(*card.rows())), card)
        self._extend(kind, card.need(kind), members)
        if kind == "ELSET" and "INTERNAL" in parameters:
            self.internal.add(card.need(kind).upper())

    def _members(self, scope: str, kind: str, words: list[str], card: Card) -> Indices:
        """Return the nodes or elements that labels and names of sets stand for.

        Labels that nothing has are passed over, as the solvers do.
        """
        labels = parse_numbers(" ".join(filter(str.isdecimal, words)), int, card.place)
        pieces = [self.labels[scope, kind].find(labels)]
        for word in dict.fromkeys(word for word in words if not word.isdecimal()):
            if (members := self._member(scope, kind, word)) is None:
                raise card.error(f"'{word[:80]}' is not defined above. Define it, or correct it.")
            pieces.append(members)
        return np.setdiff1d(np.concatenate(pieces), [-1])

    def _member(self, scope: str, kind: str, word: str) -> Indices | None:
        """Return the members of a set, of `instance.set` or of `instance.label`, if it exists."""
        word = word.replace('"', "").upper()
        if (scope, kind, word) in self.sets:
            return np.concatenate(self.sets[scope, kind, word])
        if word.isdecimal() and (scope, kind) in self.labels:
            number = self.labels[scope, kind].find(np.array([int(word)]))
            return number[number >= 0]
        instance, _, rest = word.partition(".")
        is_qualified = rest and scope == _MODEL and instance in self.instances
        return self._member(instance, kind, rest) if is_qualified else None

    def _add_surface(self, card: Card) -> None:
        name, kind = card.need("NAME"), card.parameters.get("TYPE", "ELEMENT").upper()
        if how := card.parameters.get("COMBINE", "").upper():
            for of in ("SURFACE", "NODES"):
                pieces: Any = [self._member(self.scope, of, word) for word in chain(*card.rows())]
                if pieces and all(piece is not None for piece in pieces):
                    self._extend(of, name, reduce(_COMBINE.get(how, np.union1d), pieces))
        elif "CROP" in card.parameters:
            return
        elif "NODE".startswith(kind):
            words = [row[0] for row in card.rows()]
            self._extend("NODES", name, self._members(self.scope, "NSET", words, card))
        elif "ELEMENT".startswith(kind):
            by_label = defaultdict(list)
            for row in card.rows():
                by_label["".join(row[1:2]).upper()].append(row[0])
            for label, words in by_label.items():
                cells = self._members(self.scope, "ELSET", words, card)
                for index, _, block in self.contents.select(cells):
                    for side in _sides(label, len(block.sides), index in self.shells):
                        self._extend("SURFACE", name, _FACES * block.numbers + side)

    def _named_sets(self) -> dict[tuple[str, str], Indices]:
        """Return the sets by kind and name: `instance.set`, and `set` for every instance's."""
        named: dict[tuple[str, str], list[Indices]] = defaultdict(list)
        taken = {key for scope, kind, key in self.sets if scope == _MODEL and kind != "MATERIAL"}
        has_several = len(self.instances) > 1
        for (scope, kind, key), members in self.sets.items():
            if kind == "ELSET" and key in self.internal:
                continue
            if scope == _MODEL or key not in taken:
                named[kind, self.spellings[key]] += members
            if scope != _MODEL and kind != "MATERIAL" and (key in taken or has_several):
                named[kind, f"{self.instances[scope]}.{self.spellings[key]}"] += members
        for scope, name in self.instances.items() if has_several else ():
            named.setdefault(("ELSET", name), [self.labels[scope, "ELSET"].numbers])
        return {key: np.unique(np.concatenate(members)) for key, members in named.items()}

    def finish(self) -> Contents:
        contents, named = self.contents, self._named_sets()
        for block in contents.blocks:
            if block.shape == "line" and block.nodes.shape[1] == 3:
                block.nodes[:] = geometry.ends_first(block.nodes, contents.points)
        for (kind, name), members in named.items():
            if kind == "NODES" or (kind == "NSET" and ("NODES", name) not in named):
                contents.node_sets[name] = members
            elif kind == "SURFACE":
                for _, rows, block in contents.select(members // _FACES):
                    contents.add_sides(block, members[rows] % _FACES, name)
            elif kind == "ELSET" or (kind == "MATERIAL" and ("ELSET", name) not in named):
                # Sets and surfaces are named apart, and a part is the surface's.
                for *_, block in contents.select(members):
                    if block.dimension == contents.dimension or ("SURFACE", name) not in named:
                        contents.groups[name].append(block.numbers)
        # Abaqus/CAE writes a part's nodes in single precision, and its placement in double.
        sizes = [len(self.labels[scope, "NSET"].numbers) for scope in (*self.instances, _MODEL)]
        contents.points = geometry.joined(contents.points, sizes, SINGLE_PRECISION * self.size)
        return contents


def _generated(labels: Labels, card: Card) -> Indices:
    """Return the members of a set whose lines give a first label, a last one and a step."""
    lines, members = card.numbers(int), [_NONE]
    for (first, last, step), count in zip(lines.table(3).tolist(), lines.counts, strict=True):
        if count not in (2, 3) or first > last or step < 0 or last > 2**53:
            raise card.error("each line must give the first number, the last and the step.")
        span = slice(*np.searchsorted(labels.rising, [first, last + 1]))
        members.append(labels.numbers[span][(labels.rising[span] - first) % (step or 1) == 0])
    return np.concatenate(members)


def _sides(label: str, count: int, is_shell: bool) -> list[int]:
    """Return the sides, from 0, that a label of *Surface means. Without a label, all of them."""
    if not (match := re.fullmatch(r"(S|E|END)(\d)", label)):
        return [] if label or is_shell else list(range(count))
    # CalculiX counts a shell's two faces before its edges.
    side = int(match[2]) - (3 if is_shell and match[1] == "S" else 1)
    return [side] if 0 <= side < count else []
