"""The text of a formula: the names in it, and what is written as R would read it, but not as patsy does."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from ..checks.sizes import MOST_TERMS, check_response_count

STRING = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)  # a string literal: "a b" or 'it\'s'


def _parsed(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f'cannot read {code!r} in the formula. Write an odd name as Q("name").') from None


def _quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _spelling(node: ast.Name, code: str) -> str:
    return node.id if code.isascii() else ast.get_source_segment(code, node) or node.id


def respelled_names(code: str) -> dict[str, str]:
    """A map from each name that Python normalises in `code` (a micro sign becomes Greek mu) to its written form."""
    if code.isascii():
        return {}
    nodes = list(ast.walk(_parsed(code)))
    pairs = {(node.id, _spelling(node, code)) for node in nodes if isinstance(node, ast.Name)}
    pairs |= {(name, name) for name in map(_quoted_name, nodes) if name}
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f'Python reads two names in {code!r} as one. Write each as Q("name").')
    return {read: written for read, written in pairs if read != written}


def names_in(terms: list[patsy.Term], functions: bool = True) -> list[str]:
    """Every name in the terms, as written, also inside ``Q("...")``. Unless `functions`, omit those that are called."""
    names = set()
    for factor in (factor for term in terms for factor in term.factors):
        nodes = list(ast.walk(_parsed(factor.code)))
        skipped = [] if functions else [node.func for node in nodes if isinstance(node, ast.Call)]
        names |= {_spelling(node, factor.code) for node in nodes if isinstance(node, ast.Name) and node not in skipped}
        names |= {name for name in map(_quoted_name, nodes) if name is not None}
    return sorted(names)


def is_column_name(code: str) -> bool:
    """Whether the code of a factor is a bare name, ``x`` or ``Q("x")``, and no calculation."""
    return code.isidentifier() or (code.startswith("Q(") and _quoted_name(_parsed(code)) is not None)


def interval_ends(code: str) -> list[str] | None:
    """The code of `low` and `high` if a factor is ``interval(low, high)``, and otherwise None."""
    match _parsed(code):
        case ast.Call(func=ast.Name(id="interval"), args=[low, high], keywords=[]):
            return [ast.get_source_segment(code, end) or ast.unparse(end) for end in (low, high)]
        case ast.Call(func=ast.Name(id="interval")):
            raise ValueError(f"interval takes two columns, as in interval(low, high), not as in {code!r}.")
    return None


def _one_line(text: str) -> str:
    return re.sub("[\r\n]", " ", text)


def terms_of(text: str) -> patsy.ModelDesc:
    """The terms of a formula that `checked_terms` has accepted."""
    return patsy.ModelDesc.from_formula(_one_line(text))


def _count_terms(tree: Any) -> int:
    """An upper bound on the number of terms that a node of patsy's parse tree expands to."""
    added = 0
    while tree.type in ("+", "-") and len(tree.args) == 2:  # a long sum is deep on its left side
        added += _count_terms(tree.args[1]) if tree.type == "+" else 0
        tree = tree.args[0]
    match tree.type, [_count_terms(argument) for argument in tree.args]:
        case "*", [left, right]:
            return added + left + right + left * right
        case ":", [left, right]:
            return added + left * right
        # (a + b + c) ** 2 has each subset of up to 2 terms. Past 20, the count exceeds MOST_TERMS anyway.
        case "**", [left, _] if tree.args[1].type == "NUMBER" and (power := tree.args[1].token.extra).isdigit():
            return added + sum(math.comb(left, k) for k in range(1, min(int(power), left, 20) + 1))
        case _, counts:
            return added + (sum(counts) or 1)


def _counted_terms(text: str, argument: str) -> patsy.ModelDesc:
    """The terms of a formula, unless they are too many: patsy lists each, and ``a * b * ... * z`` has 2^26."""
    *left, right = parse_formula(_one_line(text)).args
    try:
        check_response_count(sum(map(_count_terms, left)), argument)
        if (count := _count_terms(right)) > MOST_TERMS:
            remedy = "Leave out the higher interactions, as (a + b + c) ** 2 does."
            raise ValueError(f"{argument} expands to {count:,} terms, and the limit is {MOST_TERMS:,}. {remedy}")
        return terms_of(text)
    except RecursionError:
        raise ValueError(f"{argument} is too long for patsy to read. Pass the covariates as an array.") from None


def checked_terms(text: str, data: pd.DataFrame, argument: str = "the formula") -> patsy.ModelDesc:
    """The terms of a formula, refused if patsy would misread it. Only the `argument` "the formula" has a response."""
    has_response = argument == "the formula"
    _refuse_misread_text(text, data)
    description = _counted_terms(text, argument)
    if description.lhs_termlist and not has_response:
        raise ValueError(f"{argument} has nothing to the left of '~', as in '~ zone'; it is {text!r}.")
    if not description.lhs_termlist and has_response:
        raise ValueError(f"the formula needs a response to the left of '~': {text!r}.")
    if not description.rhs_termlist:
        raise ValueError(f"{argument} needs an intercept or a covariate: {text!r}.")
    if has_response and re.search(r"[-*/]", _outside_calls(text).partition("~")[0]):
        raise ValueError(
            f"to the left of '~', only + joins responses, and -, * and / are not arithmetic: {text!r}. "
            'Put a calculation inside I(), and an odd name inside Q("").'
        )
    for factor in (f for term in description.lhs_termlist + description.rhs_termlist for f in term.factors):
        for node in ast.walk(_parsed(factor.code)):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
                raise ValueError(f"^ in {factor.code!r} is Python's exclusive or. Write a power as I(x ** 2).")
    return description


def ineffective_powers(text: str) -> Iterator[str]:
    """Warn of ``x ** 2`` outside ``I()``. To patsy a power crosses terms, so it leaves a single term as it is."""
    if re.search(r"(\w|\(\s*\w+\s*\))\s*\*\*", _outside_calls(text)):  # "x ** 2" or "(x) ** 2", but not "(a + b) ** 2"
        yield f"** in {text!r} crosses a term with itself, which adds nothing. Write a power as I(x ** 2)."


def _outside_calls(text: str) -> str:
    """The formula without its strings and the arguments of its functions, which are Python's to read."""
    kept, in_call = "", [False]  # for each open bracket, whether Python reads its contents
    for character in STRING.sub("", text):
        if character in "([{":  # a "(" starts a call if it follows a name or "]", as in "log(" or "f[0]("
            in_call.append(in_call[-1] or character != "(" or re.search(r"[\w\]]\s*$", kept) is not None)
        kept += "" if in_call[-1] else character
        if character in ")]}" and len(in_call) > 1:
            in_call.pop()
    return kept


def _refuse_misread_text(text: str, data: pd.DataFrame) -> None:
    """Refuse R's bars, dotted names and backticks, and a name that a line break turns into another column's."""
    # A bar is probably meant for a random effect, unless it is the logical or of two boolean columns.
    for operands in re.findall(r"(\w*)\s*\|(?=\s*(\w*))", _outside_calls(text)):  # "1" and "site" in "(1 | site)"
        if not all(name in data and pd.api.types.is_bool_dtype(data[name]) for name in operands):
            raise ValueError(
                f"| in {text!r} would be Python's bitwise or; write I(a | b) if that is meant. For a random effect, "
                "use CensoredMixedESN, and add (1 | group) in brackets. Or write C(group) for a fixed effect of each "
                'group, or use fit(cov_type="cluster") for errors that allow for groups.'
            )
    # Python reads a name in R's style, such as conc.mg, as an attribute. The pattern skips calls, such as np.log(x).
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()", STRING.sub("", text)):
        head, attribute = name.split(".")[:2]
        if name in data and not (head in data and hasattr(data[head], attribute)):
            raise ValueError(f'the formula cannot name the column {name!r} as it is. Write Q("{name}").')
    if match := re.search("`([^`]*)`", STRING.sub(lambda string: string[0].replace("`", ""), text)):  # `a b`
        raise ValueError(f"a formula does not quote a name with backticks. Write Q({match[1]!r}).")
    for name in (string[1:-1] for string in STRING.findall(text)):
        if name != _one_line(name) and name in data and _one_line(name) in data:
            raise ValueError(f"a formula reads a line break as a space, which names another column. Write Q({name!r}).")
