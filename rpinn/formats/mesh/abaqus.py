"""Abaqus and CalculiX decks: parts and their instances, sets and surfaces.

Each instance, and the model around them, is a scope with its own labels and names. A set is of
one kind: NSET, ELSET, the elements of a MATERIAL, the faces of a SURFACE, or the NODES of one.
A face has the number `_FACES * element + side`.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh import abaqus_geometry as geometry
from rpinn.formats.mesh.abaqus_cards import Card, read_cards
from rpinn.formats.mesh.contents import SINGLE_PRECISION, Contents, Labels, MeshError, limit_cells
from rpinn.formats.mesh.numbers import parse_numbers

_FACES = 6
_COMBINE: dict[str, Any] = {"INTERSECTION": np.intersect1d, "DIFFERENCE": np.setdiff1d}
_NONE = np.empty(0, np.int64)


@dataclass
class _Scope:
    """The labels of nodes (NSET) and elements (ELSET), and the sets by kind and capital name."""

    name: str
    labels: dict[str, Labels] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=lambda: defaultdict(list))


def read_abaqus(path: Path, _: bytes) -> Contents:
    if not (cards := read_cards(path)):
        raise MeshError("there are no keywords, such as *Node. Is this an Abaqus or CalculiX deck?")
    deck = _Deck()
    for instance, scope_cards in _scopes(cards):
        deck.add_scope(scope_cards, instance)
    if not deck.contents.blocks and any(card.keyword == "ELEMENT" for card in cards):
        raise MeshError(
            "it has only springs, masses or elements of a network, which fill no region. "
            "Mesh the domain with plane or solid elements."
        )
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
    def __init__(self) -> None:
        self.contents = Contents()
        self.scopes: dict[str, _Scope] = {}
        self.size = 0.0  # the largest coordinate of any part
        self.shells: set[int] = set()  # the indices of their blocks
        self.spellings: dict[str, str] = {}
        self.internal: set[str] = set()

    def add_scope(self, cards: list[Card], instance: Card | None) -> None:
        scope = _Scope(instance.need("NAME") if instance else "")
        if instance and scope.name.upper() in self.scopes:
            raise instance.error(f"there is already an instance '{scope.name}'. Rename one.")
        self.scopes[scope.name.upper()] = scope
        # The elements come first, so that too large a mesh is refused sooner.
        self._add_elements(scope, [card for card in cards if card.keyword == "ELEMENT"])
        self._add_nodes(scope, cards, instance)
        for keyword in ("ELSET", "NSET", "SURFACE", "SOLIDSECTION", "SHELLSECTION"):
            for card in (card for card in cards if card.keyword == keyword):
                (self._add_surface if keyword == "SURFACE" else self._add_set)(scope, card)

    def _add_elements(self, scope: _Scope, cards: list[Card]) -> None:
        first, labels = self.contents.starts[-1], [_NONE]
        texts = [text.strip() for card in cards for text in card.pieces]
        limit_cells(first + sum(t.count("\n") - t.count(",\n") - t.count("\n\n") for t in texts))
        for card in cards:
            kind = "".join(card.need("TYPE").split()).upper()
            shape, rows = geometry.read_elements(card, kind)
            if re.match(geometry.SHELLS, kind) and len(rows):
                self.shells.add(len(self.contents.blocks))
            numbers = self.contents.add(shape, rows[:, 1:])
            labels.append(rows[:, 0])
            if "ELSET" in card.parameters:
                self._extend(scope, "ELSET", card.need("ELSET"), numbers)
        elements = scope.labels["ELSET"] = Labels(np.concatenate(labels), first)
        for label in elements.rising[elements.repeats]:
            raise MeshError(f"two elements have the number {label}. Renumber them.")

    def _add_nodes(self, scope: _Scope, cards: list[Card], instance: Card | None) -> None:
        count, system = len(self.contents.points), None
        labels, points = [_NONE], [np.empty((0, 3))]
        for card in cards:
            if card.keyword == "SYSTEM":
                system = card
            elif card.keyword == "NODE":
                new_labels, new_points = geometry.read_nodes(card, system)
                labels.append(new_labels)
                points.append(new_points)
                numbers = np.arange(count, count := count + len(new_labels))
                if "NSET" in card.parameters:
                    self._extend(scope, "NSET", card.need("NSET"), numbers)
        local = np.concatenate(points)
        self.size = max(self.size, np.abs(local).max(initial=0))
        moved = geometry.placed(local, instance) if instance else local
        scope.labels["NSET"] = self.contents.add_nodes(np.concatenate(labels), moved)

    def _extend(self, scope: _Scope, kind: str, name: str, members: Indices) -> None:
        self.spellings.setdefault(name.upper(), name)
        scope.sets[kind, name.upper()].append(members)

    def _add_set(self, scope: _Scope, card: Card) -> None:
        kind, parameters, source = card.keyword, card.parameters, scope
        if name := parameters.get("INSTANCE"):
            if name.upper() not in self.scopes:
                raise card.error(f"there is no instance '{name}'. Correct the name.")
            source = self.scopes[name.upper()]
        if kind.endswith("SECTION"):
            if name := parameters.get("MATERIAL"):
                cells = self._member(scope, "ELSET", card.need("ELSET"))
                self._extend(scope, "MATERIAL", name, _NONE if cells is None else cells)
            return
        if kind == "NSET" and (name := parameters.get("ELSET")):
            chosen = self.contents.select(self._members(source, "ELSET", [name], card))
            members = np.concatenate([_NONE, *(block.nodes.ravel() for *_, block in chosen)])
        elif "GENERATE" in parameters:
            members = _generated(source.labels[kind], card)
        else:
            members = self._members(source, kind, list(chain(*card.rows())), card)
        self._extend(scope, kind, card.need(kind), members)
        if kind == "ELSET" and "INTERNAL" in parameters:
            self.internal.add(card.need(kind).upper())

    def _members(self, scope: _Scope, kind: str, words: list[str], card: Card) -> Indices:
        """Return the nodes or elements that labels and names of sets stand for.

        Labels that nothing has are passed over, as the solvers do.
        """
        labels = parse_numbers(" ".join(filter(str.isdecimal, words)), int, card.place)
        pieces = [scope.labels[kind].find(labels)]
        for word in dict.fromkeys(word for word in words if not word.isdecimal()):
            if (members := self._member(scope, kind, word)) is None:
                raise card.error(f"'{word[:80]}' is not defined above. Define it, or correct it.")
            pieces.append(members)
        return np.setdiff1d(np.concatenate(pieces), [-1])

    def _member(self, scope: _Scope, kind: str, word: str) -> Indices | None:
        """Return the members of a set, of `instance.set` or of `instance.label`, if it exists."""
        word = word.replace('"', "").upper()
        if (kind, word) in scope.sets:
            return np.concatenate(scope.sets[kind, word])
        if word.isdecimal() and len(word) < 16 and kind in scope.labels:
            number = scope.labels[kind].find(np.array([int(word)]))
            return number[number >= 0]
        instance, _, rest = word.partition(".")
        if rest and not scope.name and instance and instance in self.scopes:
            return self._member(self.scopes[instance], kind, rest)
        return None

    def _add_surface(self, scope: _Scope, card: Card) -> None:
        name, kind = card.need("NAME"), card.parameters.get("TYPE", "ELEMENT").upper()
        if how := card.parameters.get("COMBINE", "").upper():
            for of in ("SURFACE", "NODES"):
                pieces = [self._member(scope, of, word) for word in chain(*card.rows())]
                if pieces and all(piece is not None for piece in pieces):
                    combined: Any = reduce(_COMBINE.get(how, np.union1d), pieces)
                    self._extend(scope, of, name, combined)
        elif "CROP" in card.parameters:
            return
        elif "NODE".startswith(kind):
            words = [row[0] for row in card.rows()]
            self._extend(scope, "NODES", name, self._members(scope, "NSET", words, card))
        elif "ELEMENT".startswith(kind):
            by_label = defaultdict(list)
            for row in card.rows():
                by_label["".join(row[1:2]).upper()].append(row[0])
            for label, words in by_label.items():
                cells = self._members(scope, "ELSET", words, card)
                for index, _, block in self.contents.select(cells):
                    for side in _sides(label, len(block.sides), index in self.shells):
                        self._extend(scope, "SURFACE", name, _FACES * block.numbers + side)

    def _named_sets(self) -> dict[tuple[str, str], Indices]:
        """Return the sets by kind and name: `instance.set`, and `set` for every instance's."""
        model, has_several = self.scopes[""], len(self.scopes) > 2
        named: dict[tuple[str, str], list[Indices]] = defaultdict(list)
        taken = {key for kind, key in model.sets if kind != "MATERIAL"}
        for scope in self.scopes.values():
            for (kind, key), members in scope.sets.items():
                if kind == "ELSET" and key in self.internal:
                    continue
                if scope is model or key not in taken:
                    named[kind, self.spellings[key]] += members
                if scope is not model and kind != "MATERIAL" and (key in taken or has_several):
                    named[kind, f"{scope.name}.{self.spellings[key]}"] += members
        for scope in self.scopes.values() if has_several else ():
            if scope is not model:
                named.setdefault(("ELSET", scope.name), [scope.labels["ELSET"].numbers])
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
        sizes = [len(scope.labels["NSET"].numbers) for scope in self.scopes.values()]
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
