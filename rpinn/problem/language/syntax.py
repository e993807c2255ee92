"""The grammar of expressions: text to a tree, which as yet means nothing."""

import re
import unicodedata
from typing import Any, NamedTuple

from rpinn.problem.language import advice

MAX_LENGTH = 20_000
MAX_DEPTH = 50

# The operators that chain their operands, from the loosest to the tightest.
_CHAINS = (
    ("or", ("or",)),
    ("and", ("and",)),
    ("compare", ("=", "<", "<=", ">", ">=")),
    ("sum", ("+", "-")),
    ("product", ("*", "/")),
)
_BINDING = ("or", "and", "not", "compare", "sum", "product", "^")
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">="}
)
# NFKC alone would turn 10⁵ into 105.
_SUPERSCRIPT = re.compile("[⁺⁻⁰¹²³⁴-⁹ⁿⁱˣʸᵗ]+")
_SYNONYMS = {"**": "^", "==": "=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:j\b)?)|(?P<name>[^\W\d]\w*)"
    r"|\*\*|[<>=]=|&&|\|\||\S"
)


class ExpressionError(ValueError):
    """A fault in one expression. The reader of the file adds the place."""


class Node(NamedTuple):
    """kind: number, name, call, vector, index, sum, product, ^, compare, not, and, or.

    text: the number or name; for sum, product and compare, the operator before each child.
    """

    kind: str
    text: Any
    children: tuple["Node", ...] = ()


def normalise(text: str) -> str:
    """Give one spelling to the signs and letters that keyboards give in several."""
    text = _SUPERSCRIPT.sub(lambda run: f"^({run[0]})" if run[0][1:] else f"^{run[0]}", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_SPELLINGS).split())


def spelling(group: str) -> str:
    """Return a group's name in an expression: `steel plate` is steel_plate, and `3` is group_3."""
    name = re.sub(r"\W", "_", normalise(group))
    return name if name.isidentifier() else f"group_{name}"


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"it is over {MAX_LENGTH:,} characters long. Split it by `define`.")
    parser = _Parser(normalise(text))
    tree = parser.expression()
    parser.expect("")
    return tree


def spelled(node: Node) -> str:
    """Return a text that parses to this tree."""
    if node.kind in ("call", "vector"):
        items = ", ".join(map(spelled, node.children))
        return f"{node.text}({items})" if node.text else f"[{items}]"
    if node.kind == "index":
        base, *indices = map(spelled, node.children)
        return f"{f'({base})' if node.children[0].kind in _BINDING else base}[{', '.join(indices)}]"
    if not node.children:
        return str(node.text)
    looser = _BINDING[: _BINDING.index(node.kind) + 1]
    parts = [f"({spelled(c)})" if c.kind in looser else spelled(c) for c in node.children]
    if node.kind in ("not", "^"):
        return "^".join(parts) if node.kind == "^" else f"not {parts[0]}"
    gap = "" if node.kind == "product" else " "
    rest = (f"{gap}{sign}{gap}{part}" for sign, part in zip(node.text[1:], parts[1:], strict=True))
    return (node.text[0] if len(parts) == 1 else "") + parts[0] + "".join(rest)


class _Parser:
    """Parses by recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth = text, 0, 0
        matches = list(_TOKEN.finditer(text))
        self.tokens = [*(_SYNONYMS.get(match[0], match[0]) for match in matches), ""]
        self.kinds = [*(match.lastgroup for match in matches), None]

    def fault(self, what: str, remedy: str = "") -> ExpressionError:
        remedy = remedy or "Check the brackets and the operators (+ - * / ^)."
        return ExpressionError(f"{what}. {advice.for_text(self.text) or remedy}")

    def take(self, *choices: str) -> str | None:
        """Pass over the next token and return it, if it is one of these."""
        if (token := self.tokens[self.position]) not in choices:
            return None
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is not None:
            return
        before, token = self.tokens[self.position - 1 : self.position + 1]
        what = f"'{token}' is unexpected" if token else f"'{wanted}' is missing"
        what += f" after '{before}'"
        if self.kinds[self.position] or token == "(":
            raise self.fault(what, f"For a product, write {before}*{token}.")
        if token == ",":
            raise self.fault(what, "Write decimals with a point, and several equations as a list.")
        raise self.fault(what)

    def nested(self, level: int) -> Node:
        if self.depth >= MAX_DEPTH:
            raise ExpressionError(f"it is nested over {MAX_DEPTH} deep. Write it more flatly.")
        self.depth += 1
        node = self.expression(level)
        self.depth -= 1
        return node

    def expression(self, level: int = 0) -> Node:
        """Parse a chain of the operators of this level, whose operands bind more tightly."""
        if level == len(_CHAINS):
            return self.power(level)
        kind, operators = _CHAINS[level]
        if kind == "compare" and self.take("not"):
            return Node("not", "", (self.nested(level),))
        signs, children = [operators[0]], [self.expression(level + 1)]
        while sign := self.take(*operators):
            signs.append(sign)
            children.append(self.expression(level + 1))
        return Node(kind, tuple(signs), tuple(children)) if children[1:] else children[0]

    def power(self, level: int) -> Node:
        if sign := self.take("+", "-"):
            return Node("sum", (sign,), (self.nested(level),))
        base = self.atom()
        for _ in range(2):  # A[0][1] is A[0, 1]
            if base.kind != "number" and self.take("["):
                base = Node("index", "", (base, *self.items("]")))
        return Node("^", "", (base, self.nested(level))) if self.take("^") else base

    def atom(self) -> Node:
        kind, token = self.kinds[self.position], self.tokens[self.position]
        if self.take("(", "["):
            items = self.items(")" if token == "(" else "]")
            return items[0] if len(items) == 1 and token == "(" else Node("vector", "", items)
        if kind is None:
            what = f"'{token}'" if token else "the end"
            raise self.fault(f"a number, a name or '(' should stand in place of {what}")
        self.position += 1
        if kind == "name" and self.take("("):
            return Node("call", token, self.items(")"))
        return Node(kind, token)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = [self.nested(0)]
        while self.take(","):
            items.append(self.nested(0))
        self.expect(closing)
        return tuple(items)
