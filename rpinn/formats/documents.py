"""YAML as people type it.

PyYAML only parses here. Values are built from its events, because its own rules (YAML 1.1) read
`y` and `on` as booleans, `010` as eight and `1e-3` as text, and let a repeated key win silently.
"""

import copy
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from rpinn.base.document import Document, Keys
from rpinn.base.errors import InputError
from rpinn.formats.text import read_text

MAX_BYTES = 250_000
MAX_DEPTH = 30
MAX_VALUES = 20_000

# One character for one, so that a position means the same before and after.
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\t\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
)
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060]")
_TAB_INDENT = re.compile(r"^ *\t[ \t]*[^\s#]", re.MULTILINE)
_CURLY_QUOTED = re.compile("[“”„][^“”\"\n]*[“”\"]|[‘’‚][^‘’'\n]*[‘’']")
_BRACKETS = re.compile(r"\[(?:[^][\n#]|\[(?:[^][\n#]|\[[^][\n#]*\])*\])*\]")
_FORMULA = re.compile(_BRACKETS.pattern + r" *[-+*/=[]")  # begins as a list would: [u, v] = 0
_FILE_NAME = re.compile(r"[^\s+-]\.[A-Za-z]{2}\w{0,3}$")
_INTEGER = re.compile(r"[-+]?([0-9]{1,40}|[0-9]{1,3}(_[0-9]{3}){1,12})")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS: dict[str, Any] = {
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
    **dict.fromkeys(["", "~", "null"]),
    **{word: float(word.replace(".", "")) for word in (".inf", "+.inf", "-.inf", ".nan")},
}
_TEXT_TAG = "tag:yaml.org,2002:str"
_TAGS = {None, _TEXT_TAG} | {f"tag:yaml.org,2002:{t}" for t in ("int", "float", "map", "seq")}

_LISTS_OF_EQUATIONS = {"equations", "conditions", "constraints", "interfaces"}
_LISTS_OF_WORDS = {"unknowns", "complex", "periodic", "problems", "methods", "seeds"}
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")

# Words of PyYAML's complaint, and what to tell the user in its place.
_REMEDIES = {
    "mapping values are not allowed": "a colon is out of place. Check the indentation and that "
    "the line above has ': ' after its key, or put the value in quotes.",
    "could not find expected ':'": "this is not `key: value`. Put a colon and a space after the "
    "key, or indent the line if it continues the one above. In a list, start it with `- `.",
    "escape": "a backslash in double quotes starts an escape. Use single quotes, or / in a path.",
    "quoted scalar": "a quote that opens here is never closed. Add the closing quote.",
    "flow sequence": "the list that opens here is not closed properly. Check its commas, its "
    "parentheses and its ].",
    "flow mapping": "the { that opens here is not closed properly. Check its commas, its "
    "parentheses and its }.",
    "<block end>": "this does not fit the lines above. Indent entries of one level alike, and "
    "put quotes around a whole value or none of it. Each item of a list starts with `- `.",
}


def read_document(path: Path) -> Document:
    text = read_text(path, MAX_BYTES)
    content, lines = _parse(text, lambda line: f"{path}, line {line}")
    if content is None:
        raise InputError(f"{path}: the file is empty. Write its entries as `key: value` lines.")
    if not isinstance(content, dict):
        raise InputError(
            f"{path}: the file must consist of `key: value` lines, with a space after each colon."
        )
    return Document(path, content, lines)


def parse_value(text: str) -> Any:
    """Return the value of `--set key=value`, read as it would be in a file."""
    return _parse(text.strip(), lambda _: f"the value {text[:60]!r}")[0]


def _parse(text: str, place: Callable[[int], str]) -> tuple[Any, dict[Keys, int]]:
    text = _INVISIBLE.sub("", text)
    if tab := _TAB_INDENT.search(text):
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(f"{place(line)}: YAML does not allow a tab here. Indent with spaces.")
    try:
        builder = _Builder(text, place)
        return builder.document(), builder.lines
    except InputError:
        raise
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        remedy = f"there is a control character (code {error.character}). Delete it."
    except yaml.MarkedYAMLError as error:
        # What is left open is noticed only lines later, so the place to show is where it began.
        is_open = re.search("flow (sequence|mapping)|quoted scalar|simple key", error.context or "")
        line = getattr(error.context_mark if is_open else error.problem_mark, "line", 0)
        hints = (v for k, v in _REMEDIES.items() if k in f"{error.context} {error.problem}")
        other = f"this is not valid YAML ({error.problem}). Check the brackets, or quote the value."
        remedy = next(hints, other)
    except (ValueError, OverflowError):  # an escape such as "\UFFFFFFFF", beyond Unicode
        line, remedy = builder.parser.line, _REMEDIES["escape"]
    raise InputError(f"{place(line + 1)}: {remedy}")


class _Parser(yaml.BaseLoader):
    """PyYAML's parser, taught curly quotes, and a formula's own commas and square brackets."""

    def fetch_flow_sequence_start(self) -> None:
        if _FORMULA.match(self.buffer, self.pointer):
            self.fetch_plain()
        else:
            super().fetch_flow_sequence_start()

    def scan_plain(self) -> yaml.ScalarToken:
        start = self.get_mark()
        if quoted := _CURLY_QUOTED.match(self.buffer, self.pointer):
            self.forward(len(quoted[0]))
            return yaml.ScalarToken(quoted[0][1:-1], False, start, self.get_mark())
        text = ""
        while True:
            piece = super().scan_plain()
            text += piece.value
            gap = " " * (self.pointer > piece.end_mark.pointer)
            goes_on = self.flow_level and self.line == piece.end_mark.line
            if goes_on and (index := _BRACKETS.match(self.buffer, self.pointer)):
                self.forward(len(index[0]))
                text += gap + index[0] + " " * (self.peek() == " ")
            elif self.flow_level and self.peek() == "," and text.count("(") > text.count(")"):
                self.forward()
                text += ", "
            else:
                return yaml.ScalarToken(text.rstrip(), True, start, piece.end_mark)
            self.scan_to_next_token()


class _Builder:
    """Turns parser events into dicts, lists and scalars, within the limits."""

    def __init__(self, text: str, place: Callable[[int], str]) -> None:
        self.text, self.place, self.count = text, place, 0
        self.parser: Any = _Parser(text.translate(_PLAIN_SIGNS))
        self.lines: dict[Keys, int] = {}
        self.anchors: dict[str, Any] = {}

    def document(self) -> Any:
        content = None
        while not isinstance(event := self.parser.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(())
                if value is not None and content is not None:
                    raise self.error(event, "`---` starts a second document. Delete that line.")
                content = content if value is None else value
        return content

    def value(self, keys: Keys) -> Any:
        event = self.parser.get_event()
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, len(keys))
        self.admit(event, len(keys))
        if event.tag not in _TAGS:
            raise self.error(event, "tags (`!name`) are not read. Delete it, or quote the value.")
        if isinstance(event, yaml.MappingStartEvent):
            value: Any = self.mapping(keys)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(keys)
        else:
            self.refuse_lost_dashes(event, keys)
            value = self.scalar(event)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def mapping(self, keys: Keys) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := self.parser.get_event(), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent) or event.tag not in _TAGS:
                raise self.error(event, "a key must be plain text. Put it in quotes.")
            key = event.value
            if key in entries:
                raise self.error(
                    event,
                    f"'{key}' is repeated; it is already on line {self.lines[(*keys, key)]}. "
                    "Keep one, or join their values in one entry.",
                )
            self.lines[(*keys, key)] = _line(event)
            entries[key] = self.value((*keys, key))
            if ":" in key and entries[key] is None:
                raise self.error(event, f"'{key}' has no value. Put a space after the colon.")
        merged = entries.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                place = self.place(self.lines[(*keys, "<<")])
                raise InputError(f"{place}: `<<` merges mappings only. Give it one, as `*name`.")
            entries |= {key: value for key, value in defaults.items() if key not in entries}
        return entries

    def sequence(self, keys: Keys) -> list[Any]:
        items: list[Any] = []
        while not self.parser.check_event(yaml.SequenceEndEvent):
            self.lines[(*keys, len(items))] = _line(self.parser.peek_event())
            items.append(self.value((*keys, len(items))))
        self.parser.get_event()
        return items

    def refuse_lost_dashes(self, event: Any, keys: Keys) -> None:
        """YAML joins the lines of a list that lacks its dashes into one text."""
        typed = self.text[event.start_mark.index : event.end_mark.index].split("\n")
        lines = [line.partition(" #")[0].strip() for line in typed[event.style in ("|", ">") :]]
        lines = [line for line in lines if line]
        if len(lines) < 2:
            return
        if _LISTS_OF_EQUATIONS.intersection(keys):
            items = _equations(lines)
        elif _LISTS_OF_WORDS.intersection(keys[-2:]) and "," not in event.value:
            items = lines if all(len(line.split()) == 1 for line in lines) else []
        else:
            return
        if len(items) > 1:
            shown = " and ".join(f"`- {item[:60]}`" for item in items[:2])
            raise self.error(
                event,
                "these lines are read as one, because a list needs a dash and a space before "
                f"each item. Write {shown}, each on its own line.",
            )

    def scalar(self, event: Any) -> Any:
        text = event.value
        if _FILE_NAME.search(text):
            # A dash or a no-break space in a file's name is part of that name.
            typed = self.text[event.start_mark.index : event.end_mark.index].strip("\"'“”‘’")
            return typed if typed.translate(_PLAIN_SIGNS) == text else text
        is_plain = event.implicit[0] if event.tag is None else event.tag != _TEXT_TAG
        if not is_plain:
            return text
        if _INTEGER.fullmatch(text):
            return int(text)
        return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)

    def alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self.anchors:
            raise self.error(
                event,
                f"no complete entry above is marked &{event.anchor}. "
                "Mark one, or put a value that starts with * in quotes.",
            )
        # Every copy counts towards the limits, or a few lines could expand to gigabytes.
        pending = [(self.anchors[event.anchor], depth)]
        while pending:
            value, depth = pending.pop()
            self.admit(event, depth)
            if isinstance(value, dict | list):
                children = value.values() if isinstance(value, dict) else value
                pending += [(child, depth + 1) for child in children]
        return copy.deepcopy(self.anchors[event.anchor])

    def admit(self, event: Any, depth: int) -> None:
        self.count += 1
        if depth > MAX_DEPTH:
            raise self.error(event, f"entries are nested over {MAX_DEPTH} deep. Flatten them.")
        if self.count > MAX_VALUES:
            raise self.error(
                event,
                f"there are over {MAX_VALUES:,} values, counting the copies that aliases make. "
                "Put bulk data in a table.",
            )

    def error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.place(_line(event))}: {message}")


def _equations(lines: list[str]) -> list[str]:
    """Return the lines, joined so that each has one `=` outside parentheses."""
    items, depth = [""], 0
    for line in lines:
        has_two = _EQUALS.search(items[-1]) and _EQUALS.search(re.sub(r"\(.*\)", "", line))
        goes_on = re.search(r"(?:[,;]|\band|\bor)\n|\n(?:and|or)\b", f"{items[-1]}\n{line}")
        if has_two and depth == 0 and not goes_on:
            items.append("")
        items[-1] = f"{items[-1]} {line}".strip()
        depth += line.count("(") - line.count(")")
    return items


def _line(event: Any) -> int:
    return event.start_mark.line + 1
