"""Formulas in the parameters, such as "exp(log_f + female_offset + f_devs)".

A formula is parsed and checked here, and never executed as Python.
"""

import ast
import functools
import warnings
from typing import NamedTuple

LONGEST_FORMULA = 2000
MOST_OPERATIONS = 300  # each one is a level of recursion, in the worst case

VARIABLES = ("size", "year", "phase")
# Each function's least and greatest number of arguments.
FUNCTIONS = {
    "exp": (1, 1),
    "log": (1, 1),
    "sqrt": (1, 1),
    "logistic": (1, 1),
    "min": (2, 2),
    "max": (2, 2),
    "lag": (1, 1),
    "sum": (1, 50),
    "mean": (1, 50),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
}


class Call(NamedTuple):
    function: str  # an operator or one of FUNCTIONS
    arguments: tuple["Tree", ...]


class Name(NamedTuple):
    name: str
    element: int | None = None  # a year, bin or position, as in devs[1998]


Tree = float | Name | Call


@functools.lru_cache(maxsize=65536)
def parse_formula(text: str) -> Tree:
    if len(text) > LONGEST_FORMULA:
        raise ValueError(f"a formula may have at most {LONGEST_FORMULA} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            body = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        if _depth(body) > MOST_OPERATIONS:
            raise ValueError(f"a formula may chain at most {MOST_OPERATIONS} operations")
        return _tree(body, text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"'{text}' is not a formula") from None


def names_in(tree: Tree, *, within_sums: bool = True) -> list[Name]:
    if isinstance(tree, Name):
        return [tree]
    if isinstance(tree, Call) and (within_sums or tree.function not in ("sum", "mean")):
        return [n for item in tree.arguments for n in names_in(item, within_sums=within_sums)]
    return []


def _depth(node: ast.AST) -> int:
    depth, level = 0, [node]
    while level := [child for parent in level for child in ast.iter_child_nodes(parent)]:
        depth += 1
    return depth


def _tree(node: ast.expr, text: str) -> Tree:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return Name(name)
        case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as element)):
            return Name(name, element)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Call("-", (0.0, _tree(operand, text)))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _tree(operand, text)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Call(_OPERATORS[type(op)], (_tree(left, text), _tree(right, text)))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
            least, most = FUNCTIONS[name]
            if not least <= len(arguments) <= most:
                raise ValueError(f"in '{text}', {name}() has the wrong number of arguments")
            return Call(name, tuple(_tree(argument, text) for argument in arguments))
    raise ValueError(
        f"in '{text}', '{ast.unparse(node)}' is not allowed. A formula has numbers, parameter "
        f"names, + - * / ^ and the functions {', '.join(FUNCTIONS)}"
    )
