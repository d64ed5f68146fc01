"""Fortran's numbers and logicals, and the arithmetic that pw.x allows, such as 1/3."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

from acecli.deck.values import BadValue, show

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(?:[edq]([+-]?\d+))?")
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def real(word: str) -> float:
    """A number as Fortran reads it, where 1.0-3 is 0.001. Arithmetic is allowed too."""
    bare_exponent = re.fullmatch(r"([+-]?[\d.]+)([+-]\d+)", word)
    return arithmetic(f"{bare_exponent[1]}e{bare_exponent[2]}" if bare_exponent else word)


def arithmetic(word: str) -> float:
    """A coordinate in ATOMIC_POSITIONS, which pw.x evaluates: there 1.0-3 is −2."""
    text = word.lower()
    if len(text) <= 100 and re.fullmatch(r"[-+*/^().\dedq]+", text):
        text = _NUMBER.sub(lambda match: repr(float(f"{match[1]}e{match[2] or 0}")), text).replace("^", "**")
        try:
            value = _evaluate(ast.parse(text, mode="eval").body)
            if isinstance(value, float) and abs(value) < 1e30:
                return value
        except (SyntaxError, ArithmeticError, KeyError):
            pass
    raise BadValue(f"{show(word)} is not a finite number")


def _evaluate(node: ast.AST) -> Any:
    if isinstance(node, ast.BinOp):
        return _OPERATIONS[type(node.op)](_evaluate(node.left), _evaluate(node.right))
    if isinstance(node, ast.UnaryOp):
        return _OPERATIONS[type(node.op)](_evaluate(node.operand))
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return node.value
    raise SyntaxError


def integer(word: str) -> int:
    if not real(word).is_integer():
        raise BadValue(f"{show(word)} is not a whole number")
    return int(real(word))


def logical(word: str) -> bool:
    if not re.fullmatch(r"(?i)\.?(t|f|true|false)\.?", word):
        raise BadValue(f"{show(word)} is neither .true. nor .false.")
    return "t" in word.lower()


def name(word: str) -> str:
    return word.strip().lower()
