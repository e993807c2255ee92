"""The shape of a problem file: its keys, their types, and one spelling for each."""

import re
from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import Any

from rpinn.base.document import Document
from rpinn.base.errors import suggestion
from rpinn.formats.units import UnitError, check_unit
from rpinn.problem.language.coordinates import SYSTEMS
from rpinn.problem.language.scope import SECTIONS
from rpinn.problem.language.syntax import normalise
from rpinn.problem.language.variables import Variables
from rpinn.problem.reading.modes import take_modes
from rpinn.problem.statement import MAX_RANGES, part_names
from rpinn.problem.tables.lookup import DEGREES

KEYS = (
    *("domain", "unknowns", "parameters", "define", "tables", "equations", "conditions"),
    *("periodic", "constraints", "outputs", "data", "exact", "reference", "settings"),
    *("coordinates", "complex", "interfaces", "only", "units"),
)
MAX_ENTRIES = 500
MAX_UNKNOWNS = 20
MAX_ARGUMENTS = 4
_RESERVED = ("exact", "and", "or", "not")
# The options of a parameter. One of these keys must stand, alone or with its companion.
_COMPANIONS = {"value": "continue_from", "guess": "of", "modes": "near", "range": "range"}
_WANTED = {
    "unknowns": "names, such as [u, v]",
    "periodic": "names of coordinates, such as [x]",
    "complex": "names of unknowns and learned parameters, such as [psi]",
    "interfaces": "an equation such as jump(T) = R*k*dn(T), or a list of them",
    "only": "a test, such as x < 0.8",
    "equations": "a list of equations, such as [u_xx = 1]",
    "constraints": "a list of equations, such as [integral(p) = 0]",
    "conditions": "an equation such as u = 0, or a list of them",
}


class Schema:
    """Reads the sections of a document, and refuses what has the wrong shape."""

    def __init__(self, document: Document) -> None:
        self.document, self.error, self.get = document, document.error, document.content.get
        self.only(document.content, KEYS)
        for key, example in (("domain", "{x: [0, 1]}"), ("equations", "[u_xx = 1]")):
            if not self.get(key):
                raise self.error([key], f"`{key}` is missing. Add, say, `{key}: {example}`.")
        self.system = str(self.get("coordinates") or "cartesian").strip().lower()
        if self.system not in SYSTEMS:
            takes = "`coordinates` takes cartesian, cylindrical or spherical."
            advice = "For polar or axisymmetric, write cylindrical."
            raise self.error(["coordinates"], f"{takes} {advice}")

    def content(self, coordinates: tuple[str, ...], system: str | None) -> dict[str, Any]:
        """Return a statement's content, but for the domain, the exact solution and the noise."""
        content: dict[str, Any] = {
            "domain": {},
            "unknowns": self.names("unknowns") or ["u"],
            "parameters": self._parameters(),
            "define": self._definitions("define", "r2: x^2 + y^2"),
            "equations": self.texts(self.get("equations"), "equations"),
            "conditions": self._conditions("conditions", "boundary: u = 0"),
            "periodic": self.names("periodic"),
        }
        self._split_complex(content)
        take_modes(self.document, content)
        tables = self.mapping("tables", "k: {file: steel.csv, of: [T]}").items()
        # These are kept only where they are used, so that other problems keep their statements.
        optional = {
            "tables": {normalise(name): self._table(entry, name) for name, entry in tables},
            "constraints": self._list("constraints"),
            "outputs": self._definitions("outputs", "hottest: maximum(u)"),
            "coordinates": system,
            "interfaces": self._conditions("interfaces", "steel, copper: jump(T) = R*k*dn(T)"),
            "only": self._regions(content),
        }
        content |= {key: entries for key, entries in optional.items() if entries}
        names = self._names(content, Variables(coordinates, tuple(content["unknowns"])))
        return content | ({"units": units} if (units := self._units(names)) else {})

    def only(self, names: Collection[str], known: Collection[str], *keys: str) -> None:
        for key in (name for name in names if name not in known):
            raise self.error([*keys, key], f"'{key}' is not known here. {suggestion(key, known)}")

    def mapping(self, key: str, example: str) -> dict[str, Any]:
        if not isinstance(value := self.get(key), dict | None):
            dash = ", without a dash before them" if isinstance(value, list) else ""
            raise self.error([key], f"`{key}` takes entries such as `{example}`{dash}.")
        return self._limited(value or {}, MAX_ENTRIES, key)

    def text(self, value: Any, *keys: str | int) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int | float | complex):
            given = "nothing" if value is None else f"`{str(value)[:60]}`"
            name = next(key for key in reversed(keys) if isinstance(key, str))
            wanted = _WANTED.get(str(keys[0]), "an expression or a number")
            comma = " Write decimals with a point." if name.isdecimal() and value is None else ""
            raise self.error(keys, f"`{name}` takes {wanted}, and has {given}.{comma}")
        return normalise(str(value))

    def texts(self, value: Any, *keys: str) -> list[str]:
        """Read one text, or a list of them."""
        items = self._limited(value, MAX_ENTRIES, *keys) if isinstance(value, list) else []
        return [self.text(item, *keys, number) for number, item in enumerate(items or [value])]

    def ends(self, value: Any, *keys: str) -> list[str]:
        if not isinstance(value, list) or len(value) != 2:
            raise self.error(keys, f"`{keys[-1]}` takes two ends, with decimal points: [0, 1.5].")
        return list(map(str, value))

    def names(self, key: str) -> list[str]:
        names = [name.strip() for text in self._list(key) for name in text.split(",")]
        return self._limited(names, MAX_UNKNOWNS, key)

    def exact(self) -> dict[str, str]:
        unknowns = self.names("unknowns") or ["u"]
        if len(unknowns) == 1 and isinstance(self.get("exact"), str | int | float):
            return {unknowns[0]: self.text(self.get("exact"), "exact")}
        entries = {normalise(u): text for u, text in self.mapping("exact", "u: sin(x)").items()}
        self.only(entries, unknowns, "exact")
        return {name: self.text(text, "exact", name) for name, text in entries.items()}

    def path(self, entry: Any, *keys: str) -> Path:
        if not isinstance(entry, str):
            raise self.error(keys, f"`{keys[-1]}` takes the name of a file.")
        path = self.document.path.parent / Path(entry.replace("\\", "/")).expanduser()
        if not path.is_file():
            message = f"there is no file {path}. A path is relative to the problem file."
            raise self.error(keys, message)
        return path

    def _limited(self, items: Any, most: int, *keys: str) -> Any:
        if len(items) > most:
            raise self.error(keys, f"there are {len(items)} entries; the limit is {most}.")
        return items

    def _list(self, key: str) -> list[str]:
        return [] if self.get(key) in (None, []) else self.texts(self.get(key), key)

    def _conditions(self, key: str, example: str) -> dict[str, list[str]]:
        return {place: self.texts(e, key, place) for place, e in self.mapping(key, example).items()}

    def _definitions(self, key: str, example: str) -> dict[str, str]:
        entries = self.mapping(key, example).items()
        return {normalise(name): self._bracketed(entry, key, name) for name, entry in entries}

    def _bracketed(self, entry: Any, *keys: str) -> str:
        """YAML takes a vector or a matrix for its own lists, so this makes them text again."""
        if not isinstance(entry, list) or not entry:
            return self.text(entry, *keys)
        parts = [self._bracketed(item, *keys) for item in self._limited(entry, MAX_ENTRIES, *keys)]
        # [u] is a vector over one coordinate, but a list of one test or output is just that.
        is_plain = not parts[1:] and (keys[0] != "define" or any(s in parts[0] for s in "<=>"))
        return parts[0] if is_plain else f"[{', '.join(parts)}]"

    def _parameters(self) -> dict[str, Any]:
        entries = self.mapping("parameters", "c: 3").items()
        ranged = [name for name, entry in entries if isinstance(entry, dict) and "range" in entry]
        if len(ranged) > MAX_RANGES:
            message = f"{len(ranged)} parameters have a range; the limit is {MAX_RANGES}. Fix some."
            raise self.error(("parameters", ranged[MAX_RANGES]), message)
        return {normalise(name): self._parameter(e, "parameters", name) for name, e in entries}

    def _parameter(self, entry: Any, *keys: str) -> Any:
        name = keys[-1]
        if isinstance(entry, list) and entry[1:]:
            raise self.error(
                keys,
                f"{name} takes one value. For a family, write `{name}: {{range: [a, b]}}`. A "
                "vector or a matrix belongs under `define`.",
            )
        if not isinstance(entry, dict):
            return self.text(entry, *keys)
        self.only(entry, dict.fromkeys(chain(*_COMPANIONS.items())), *keys)
        if not any(pair[0] in entry and set(entry) <= set(pair) for pair in _COMPANIONS.items()):
            raise self.error(
                keys,
                f"{name} takes `guess` alone (it is then learned) or with `of`, `range` alone, "
                "`value`, perhaps with `continue_from`, or `modes`, perhaps with `near`.",
            )
        readers: dict[str, Any] = {"range": self.ends, "of": self._arguments}
        entry = {key: readers.get(key, self.text)(entry[key], *keys, key) for key in sorted(entry)}
        return entry["value"] if list(entry) == ["value"] else entry

    def _arguments(self, value: Any, *keys: str) -> list[str]:
        names = [name.strip() for text in self.texts(value, *keys) for name in text.split(",")]
        are_distinct = len(set(names)) == len(names)
        if not (are_distinct and all(map(str.isidentifier, names))) or len(names) > MAX_ARGUMENTS:
            message = f"`of` takes up to {MAX_ARGUMENTS} coordinates or unknowns: `of: [x, y]`."
            raise self.error(keys, message)
        return names

    def _table(self, entry: Any, name: str) -> dict[str, Any]:
        keys, entry = ("tables", name), entry if isinstance(entry, dict) else {}
        self.only(entry, ("file", "of", "column", "sheet", "interpolation"), *keys)
        if not {"file", "of"} <= set(entry):
            message = f"a table needs `file` and `of`: `{name}: {{file: {name}.csv, of: [x]}}`."
            raise self.error(keys, message)
        if (kind := str(entry.get("interpolation", "cubic")).lower()) not in DEGREES:
            message = f"'{kind[:60]}' is not a kind of interpolation. {suggestion(kind, DEGREES)}"
            raise self.error((*keys, "interpolation"), message)
        return {"of": self._arguments(entry["of"], *keys, "of"), "interpolation": kind}

    def _split_complex(self, content: dict[str, Any]) -> None:
        """Put two real parts in the place of each complex unknown and learned parameter."""
        unknowns, parameters, names = content["unknowns"], content["parameters"], []
        for name in dict.fromkeys(self.names("complex")):
            if name not in (known := [*unknowns, *parameters]):
                fault = f"'{name}' is neither an unknown nor a parameter."
                raise self.error(["complex"], f"{fault} {suggestion(name, known)}")
            if isinstance(entry := parameters.get(name), dict) and "guess" not in entry:
                message = f"{name} is complex, so it takes a value, or a guess such as 1.2 - 0.4j."
                raise self.error(("parameters", name), message)
            names += [] if isinstance(entry, str) else [name]
        if not names:
            return
        content["complex"], content["parameters"] = names, {}
        content["unknowns"] = [part for name in unknowns for part in _parts(name, content)]
        for name, entry in parameters.items():
            entries = {name: entry}
            if name in names:
                guesses = (entry | {"guess": f"{part}({entry['guess']})"} for part in ("re", "im"))
                entries = dict(zip(part_names(name), guesses, strict=True))
            for part in (entries.keys() - {name}) & parameters.keys():
                raise self.error(("parameters", part), f"{part} is a part of {name}. Rename it.")
            content["parameters"] |= entries

    def _regions(self, content: dict[str, Any]) -> dict[str, str]:
        """Return, by real unknown, the test of the region to which `only` confines it."""
        regions, unknowns = dict[str, str](), content["unknowns"]
        for key, text in self._definitions("only", "v: x < 0.8").items():
            for name in map(str.strip, key.split(",")):
                if not set(parts := _parts(name, content)) <= set(unknowns):
                    message = f"'{name}' is not an unknown. {suggestion(name, unknowns)}"
                    raise self.error(("only", key), message)
                regions |= dict.fromkeys(parts, text)
        return regions

    def _names(self, content: dict[str, Any], variables: Variables) -> Collection[str]:
        """Return all the names that the file brings, or refuse one that cannot serve."""
        owners: dict[str, str] = {}
        for section in ("domain", "unknowns", "complex", *SECTIONS):
            for name in variables.coordinates if section == "domain" else content.get(section, ()):
                text = content[section][name] if section in ("define", "outputs") else ""
                is_reported = section == "outputs" and text == name and owners.get(name) in SECTIONS
                if call := re.fullmatch(r"(\w+) ?\(.*\)", name):
                    example = f"{call[1]}: {text[:60]}" if text else call[1]
                    fault = f"cannot be a name. It takes no arguments: write `{example}`"
                elif not name.isidentifier() or name in _RESERVED:
                    fault = "cannot be a name. Use letters, digits and _, starting with a letter"
                elif name in owners and not is_reported:
                    fault = f"is already named in `{owners[name]}`. Rename one of them"
                elif (jet := variables.jet(name)) and jet.axes:
                    fault = f"reads as a derivative of {variables.unknowns[jet.unknown]}. Rename it"
                else:
                    owners[name] = section
                    continue
                raise self.error((section, name), f"'{name}' {fault}.")
        return owners

    def _units(self, names: Collection[str]) -> dict[str, str]:
        entries = self.mapping("units", "x: m").items()
        units = {normalise(name): str(unit).strip() for name, unit in entries}
        self.only(units, names, "units")
        for name, unit in units.items():
            try:
                check_unit(unit)
            except UnitError as error:
                message = f"{error}. Write it as in m, W/m^2, J/(kg K) or degC, and 1 for none."
                raise self.error(("units", name), message) from None
        return units


def _parts(name: str, content: dict[str, Any]) -> tuple[str, ...]:
    return part_names(name) if name in content.get("complex", ()) else (name,)
