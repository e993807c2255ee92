"""YAML as people type it.

PyYAML only parses here. Values are built from its nodes, because its own rules (YAML 1.1) read
`y` and `on` as booleans, `010` as eight and `1e-3` as text, and let a repeated key win silently.
"""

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
_PLAIN = "plain"  # the tag of a scalar that has neither quotes nor a tag of its own
_NUMBER_TAGS = {_PLAIN, "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"}
_TAGS = _NUMBER_TAGS | {f"tag:yaml.org,2002:{kind}" for kind in ("str", "map", "seq")}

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
    "undefined alias": "no entry above has this &mark. Put a value that starts with * in quotes.",
    "<block end>": "this does not fit the lines above. Indent entries of one level alike, and "
    "put quotes around a whole value or none of it. Each item of a list starts with `- `.",
}
_TOO_DEEP = f"entries are nested over {MAX_DEPTH} deep. Flatten them."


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
        loader = _Loader(text, place)
        return loader.document(), loader.lines
    except InputError:
        raise
    except RecursionError:
        line, remedy = loader.line, _TOO_DEEP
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
        line, remedy = loader.line, _REMEDIES["escape"]
    raise InputError(f"{place(line + 1)}: {remedy}")


class _Parser(yaml.BaseLoader):
    """PyYAML's parser, taught curly quotes, and a formula's own commas and square brackets."""

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        if not self.check_event(yaml.AliasEvent):  # YAML lets an anchor's name be used anew
            self.anchors.pop(self.peek_event().anchor, None)
        return super().compose_node(parent, index)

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


_Parser.add_implicit_resolver(_PLAIN, re.compile(""), None)


class _Loader(_Parser):
    """Turns the nodes into dicts, lists and scalars within the limits, and notes their `lines`."""

    def __init__(self, text: str, place: Callable[[int], str]) -> None:
        super().__init__(text.translate(_PLAIN_SIGNS))
        self.text, self.place, self.count, self.lines = text, place, 0, dict[Keys, int]()

    def document(self) -> Any:
        nodes: Any = (self.get_node() for _ in iter(self.check_node, False))
        roots = [node for node in nodes if node.value != "" or node.tag != _PLAIN]
        for root in roots[1:]:
            raise self.error(root, "this is a second document. Delete the `---` above it.")
        return self.value(roots[0], ()) if roots else None

    def value(self, node: Any, keys: Keys) -> Any:
        self.count += 1  # an alias's copies too, or a few lines could expand to gigabytes
        if self.count > MAX_VALUES:
            many = f"there are over {MAX_VALUES:,} values, counting the copies that aliases make."
            raise self.error(node, f"{many} Put bulk data in a table.")
        if len(keys) > MAX_DEPTH:
            raise self.error(node, _TOO_DEEP)
        if node.tag not in _TAGS:
            raise self.error(node, "tags (`!name`) are not read. Delete it, or quote the value.")
        if not isinstance(node, yaml.SequenceNode):
            return (self.mapping if isinstance(node, yaml.MappingNode) else self.scalar)(node, keys)
        self.lines |= {(*keys, n): item.start_mark.line + 1 for n, item in enumerate(node.value)}
        return [self.value(item, (*keys, n)) for n, item in enumerate(node.value)]

    def mapping(self, node: Any, keys: Keys) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key_node, value in node.value:
            if not isinstance(key := key_node.value, str) or key_node.tag not in _TAGS:
                raise self.error(key_node, "a key must be plain text. Put it in quotes.")
            if key in entries:
                repeat = f"'{key}' is repeated; it is already on line {self.lines[(*keys, key)]}."
                raise self.error(key_node, f"{repeat} Keep one, or join their values in one entry.")
            self.lines[(*keys, key)] = key_node.start_mark.line + 1
            entries[key] = self.value(value, (*keys, key))
            if ":" in key and entries[key] is None:
                raise self.error(key_node, f"'{key}' has no value. Put a space after the colon.")
        merged = entries.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.error(node, "`<<` merges mappings only. Give it one, as `*name`.")
            entries |= {key: value for key, value in defaults.items() if key not in entries}
        return entries

    def scalar(self, node: Any, keys: Keys) -> Any:
        text, typed = node.value, self.text[node.start_mark.index : node.end_mark.index]
        if len(items := _items(typed.split("\n")[node.style in ("|", ">") :], keys)) > 1:
            raise self.error(
                node,
                "these lines are read as one, because a list needs a dash and a space before each "
                f"item. Write `- {items[0][:60]}` and `- {items[1][:60]}`, each on its own line.",
            )
        if _FILE_NAME.search(text):  # a dash or a no-break space in it is part of the name
            typed = typed.strip("\"'“”‘’")
            return typed if typed.translate(_PLAIN_SIGNS) == text else text
        if node.tag not in _NUMBER_TAGS:
            return text
        if _INTEGER.fullmatch(text):
            return int(text)
        return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)

    def error(self, node: Any, message: str) -> InputError:
        return InputError(f"{self.place(node.start_mark.line + 1)}: {message}")


def _items(lines: list[str], keys: Keys) -> list[str]:
    """Return the items of a list that may lack its dashes, so that YAML joins its lines.

    Each is one word, or else an equation with one `=` outside parentheses.
    """
    lines = [text for line in lines if (text := line.partition(" #")[0].strip())]
    if not _LISTS_OF_EQUATIONS.intersection(keys):
        are_words = not any(re.search(r"[\s,]", line) for line in lines)
        return lines if are_words and _LISTS_OF_WORDS.intersection(keys[-2:]) else []
    items, depth = [""], 0
    for line in lines:
        has_two = _EQUALS.search(items[-1]) and _EQUALS.search(re.sub(r"\(.*\)", "", line))
        goes_on = re.search(r"(?:[,;]|\band|\bor)\n|\n(?:and|or)\b", f"{items[-1]}\n{line}")
        if has_two and depth == 0 and not goes_on:
            items.append("")
        items[-1] = f"{items[-1]} {line}".strip()
        depth += line.count("(") - line.count(")")
    return items
