"""The text of a formula: the names in it, and what is written as R would read it, but not as patsy does."""

import ast
import re
from collections.abc import Iterator

import pandas as pd
import patsy

_NO_RANDOM_EFFECTS = (
    'For a random effect, use CensoredMixedESN with groups="group" and re_formula. Or write C(group) for a fixed '
    'effect of each group, or use fit(cov_type="cluster") for errors that allow for groups.'
)


def _parsed(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f'cannot read {code!r} in the formula. Write an odd name as Q("name").') from None


def names_in(terms: list[patsy.Term]) -> list[str]:
    """Every variable that the terms mention, also inside ``Q("...")``."""
    names = set()
    for factor in (factor for term in terms for factor in term.factors):
        names |= {node.id for node in ast.walk(_parsed(factor.code)) if isinstance(node, ast.Name)}
        names |= {match[1] for match in re.findall(r"\bQ\((['\"])(.*?)\1\)", factor.code)}
    return sorted(names)


def is_bare(code: str) -> bool:
    """Whether a factor is a column as it stands."""
    return re.fullmatch(r"\w+|Q\((['\"]).*\1\)", code) is not None


def interval_ends(code: str) -> list[str] | None:
    """The two arguments, if a factor is a call of ``interval``."""
    match _parsed(code):
        case ast.Call(func=ast.Name(id="interval"), args=[low, high], keywords=[]):
            return [ast.unparse(low), ast.unparse(high)]
        case ast.Call(func=ast.Name(id="interval")):
            raise ValueError(f"interval takes two columns, as in interval(low, high), not as in {code!r}.")
    return None


def described(text: str, data: pd.DataFrame, argument: str = "the formula") -> patsy.ModelDesc:
    """The terms of a formula that means to patsy what it seems to. Any other `argument` has no response."""
    has_response = argument == "the formula"
    _refuse_bars(text, data)
    _refuse_dotted_names(text, data)
    description = patsy.ModelDesc.from_formula(text)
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


def idle_powers(text: str) -> Iterator[str]:
    """To patsy a power crosses terms, so that of one term is the term itself."""
    if re.search(r"(\w|\(\s*\w+\s*\))\s*\*\*", _outside_calls(text)):
        yield f"** in {text!r} crosses a term with itself, which adds nothing. Write a power as I(x ** 2)."


def _unquoted(text: str) -> str:
    return re.sub(r"\"[^\"]*\"|'[^']*'", "", text)


def _outside_calls(text: str) -> str:
    """The formula without its strings and the arguments of its functions, which are Python's to read."""
    kept, in_call = "", [False]
    for character in _unquoted(text):
        if character in "([{":
            in_call.append(in_call[-1] or character != "(" or re.search(r"[\w\]]\s*$", kept) is not None)
        kept += "" if in_call[-1] else character
        if character in ")]}" and len(in_call) > 1:
            in_call.pop()
    return kept


def _refuse_bars(text: str, data: pd.DataFrame) -> None:
    """A bar is a logical or between two boolean columns, and otherwise meant for a random effect."""
    for operands in re.findall(r"(\w*)\s*\|(?=\s*(\w*))", _outside_calls(text)):
        if not all(name in data and pd.api.types.is_bool_dtype(data[name]) for name in operands):
            raise ValueError(
                f"| in {text!r} would be Python's bitwise or; write I(a | b) if that is meant. {_NO_RANDOM_EFFECTS}"
            )


def _refuse_dotted_names(text: str, data: pd.DataFrame) -> None:
    """R's names, such as ``conc.mg``, which Python reads as an attribute."""
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()", _unquoted(text)):
        head, attribute = name.split(".")[:2]
        if name in data and not (head in data and hasattr(data[head], attribute)):
            raise ValueError(f'the formula cannot name the column {name!r} as it is. Write Q("{name}").')
