"""Splitting a formula into terms, and turning R's spelling of a factor into Python's."""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Container, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import patsy

Term: TypeAlias = tuple[str, ...]  # the code of each factor

_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""(?P<string>[rRbBfF]{{0,2}}(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
    |(?P<quoted>`[^`]+`)
    |(?P<package>[A-Za-z][\w.]*::(?=[A-Za-z]))
    |(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    |(?P<name>{_LETTER}+(?:\.{_LETTER}+)*)
    |(?P<operator>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)""",
    re.VERBOSE,
)
_TERM_OPERATORS = {"~", "+", "-", "*", "/", ":", "**", "^", "%in%"}
# The words bind more loosely than comparisons, as R's & and | do and Python's do not.
_PYTHON = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "%in%": " in "}
_PYTHON |= {"^": "**", "%%": "%", "%/%": "//"}
_RANGE = re.compile(r"(?<![\w.])(\d+)\s*:\s*(\d+)$")


@dataclass(frozen=True)
class Formula:
    """The terms of both sides, without the intercept."""

    left: tuple[Term, ...]
    right: tuple[Term, ...]
    has_intercept: bool
    has_dot: bool  # "." stands for the other columns
    idle_powers: tuple[str, ...]  # factors such as x in x**2, which crosses x with itself


def parse(formula: str, dot: tuple[Hashable, ...] = ()) -> Formula:
    """Parse a formula, in which "." stands for the columns in `dot`."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    return _parse(formula, dot)


@lru_cache(maxsize=64)  # simulations fit one formula many times
def _parse(formula: str, dot: tuple[Hashable, ...]) -> Formula:
    """Let patsy expand the terms, with a stand-in for each factor, since it reads only Python."""
    stand_ins: dict[str, str] = {}

    def stand_in(code: str) -> str:
        return stand_ins.setdefault(code, f"f{len(stand_ins)}")

    pieces, masked, idle, previous = list(_pieces(formula)), [], [], None
    for at, (text, is_factor) in enumerate(pieces):
        if text == "^" and previous:
            raise ValueError(
                f"{previous}^ crosses {previous} with itself, which adds nothing. For a power, "
                f"write I({previous}**2)."
            )
        if text == "**" and previous:
            idle.append(previous)
        previous = text if is_factor and text != "." else None
        if not is_factor:
            masked.append({"^": "**", "%in%": ":"}.get(text, text))
        elif text == ".":
            summed = " + ".join(stand_in(quote(name)) for name in dot) or stand_in(".")
            beside = [one for one, _ in pieces[max(at - 1, 0) : at + 2]]
            masked += (summed if _is_summand(beside, 1) else f"( {summed} )").split()
        else:
            masked.append(stand_in(_normalized(text)))
    masked, runs = _joined(masked)
    try:
        found = patsy.ModelDesc.from_formula(" ".join(masked))
    except RecursionError:
        raise ValueError(
            "The formula has too many terms in brackets or interactions. Make them columns."
        ) from None
    except patsy.PatsyError as error:
        hint = " Put arithmetic inside I(), as in I(age / 10)." if "number" in error.message else ""
        raise ValueError(f"Cannot read the formula {formula!r}: {error.message}.{hint}") from None
    codes = {name: code for code, name in stand_ins.items()}

    def expanded(side: list[patsy.Term]) -> Iterator[Term]:
        for names in ([one.code for one in term.factors] for term in side if term.factors):
            if names[0] in runs:
                yield from ((codes[name],) for name in runs[names[0]])
            else:
                yield tuple(codes[name] for name in names)

    left, right = tuple(expanded(found.lhs_termlist)), tuple(expanded(found.rhs_termlist))
    has_intercept = patsy.INTERCEPT in found.rhs_termlist
    return Formula(left, right, has_intercept, (".", True) in pieces, tuple(idle))


def _is_summand(tokens: list[str], at: int) -> bool:
    """Tell whether a token is added as it is, and not crossed or removed."""
    before, after = tokens[max(at - 1, 0) : at], tokens[at + 1 : at + 2]
    return before in (["+"], ["~"]) and after in ([], ["+"], ["-"])


def _joined(masked: list[str]) -> tuple[list[str], dict[str, list[str]]]:
    """Let the first of a run of added factors stand for all, if none occurs elsewhere.

    patsy takes quadratic time over a sum, and runs out of stack at about 500 terms.
    """
    counts, kept, runs, depth = Counter(masked), list[str](), dict[str, list[str]](), 0
    for at, token in enumerate(masked):
        depth += (token == "(") - (token == ")")
        if depth or token[0] != "f" or counts[token] > 1 or not _is_summand(masked, at):
            kept.append(token)
        elif kept[-1] == "+" and len(kept) > 1 and kept[-2] in runs:
            kept.pop()
            runs[kept[-1]].append(token)
        else:
            kept.append(token)
            runs[token] = [token]
    return kept, runs


def _pieces(formula: str) -> Iterator[tuple[str, bool]]:
    """Yield the factors, marked True, and the operators, brackets and numbers between them."""
    run: list[re.Match[str]] = []
    depth = 0

    def factor() -> Iterator[tuple[str, bool]]:
        if run:
            is_number = len(run) == 1 and run[0].lastgroup == "number"
            yield formula[run[0].start() : run[-1].end()], not is_number
            run.clear()

    for token in _TOKEN.finditer(formula):
        text = token[0]
        if depth == 0 and text == "|" and len(run) == 1:
            raise ValueError(
                f"Cannot read the | in {formula!r}. For a random effect such as (1 | site), use "
                "FrailtyModel; for 'or', write I(a | b)."
            )
        tests_membership = text == "%in%" and formula[token.end() :].lstrip().startswith("c(")
        separates = text in _TERM_OPERATORS or text == ")" or (text == "(" and not run)
        if depth == 0 and separates and not tests_membership:
            yield from factor()
            yield text, False
        else:
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
            run.append(token)
    if depth:
        raise ValueError(f"Cannot read the formula {formula!r}: a bracket is not closed.")
    yield from factor()


def _normalized(code: str) -> str:
    """Space Python code as patsy does, since it names the coefficients."""
    if code.isidentifier():
        return code
    try:
        ast.parse(code, mode="eval")
    except SyntaxError:
        return code
    return patsy.EvalFactor(code).code


def quote(name: Hashable) -> str:
    """Give the code that stands for a column."""
    if not isinstance(name, str) or "`" in name:
        return f"Q({name!r})"
    return name if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", name) else f"`{name}`"


def label(code: str) -> str:
    """Give a factor's name in tables."""
    return code[1:-1] if code.startswith("`") and code.count("`") == 2 and code[-1] == "`" else code


def function_name(code: str) -> str | None:
    """Give the function that a factor begins by calling, such as "strata"."""
    found = code.endswith(")") and re.match(r"(?:\w+::)?(\w+)\s*\(", code)
    return found[1] if found else None


def arguments(code: str) -> list[str]:
    """Split the arguments of a factor that is one call."""
    inside = code[code.index("(") + 1 : -1]
    found, depth, start = [], 0, 0
    for token in _TOKEN.finditer(inside + ","):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if token[0] == "," and depth == 0:
            found.append(inside[start : token.start()].strip())
            start = token.end()
    return [one for one in found if one]


def to_python(code: str, columns: Container[Hashable]) -> str:
    """Rewrite R's operators and names. A column that Python cannot spell becomes ``Q("...")``."""
    tokens, out, end, brackets = _tokens(code), "", 0, []
    for number, (kind, text, start, stop) in enumerate(tokens):
        before = tokens[number - 1][1] if number else ""
        after = tokens[number + 1][1] if number + 1 < len(tokens) else ""
        if before == "$":
            text = f"[{text.strip('`')!r}]"
        elif kind == "quoted":
            text = f"Q({text[1:-1]!r})"
        elif kind == "name" and before != ".":
            text = _python_name(text, after, columns)
        elif kind == "number":
            text = text.removesuffix("L")
        elif kind == "package" or text == "$":
            text = ""
        elif kind == "operator":
            text = _PYTHON.get(text, text)
        out += code[end:start] + text
        end = stop
        if text in ("(", "[", "{"):
            brackets.append(text)
        elif text in (")", "]", "}"):
            brackets = brackets[:-1]
        elif before == ":" and kind == "number" and brackets[-1:] in ([], ["("]):
            out = _RANGE.sub(r"seq(\1, \2)", out)
    return out.strip()


@lru_cache(maxsize=256)
def _tokens(code: str) -> list[tuple[str | None, str, int, int]]:
    return [(one.lastgroup, one[0], *one.span()) for one in _TOKEN.finditer(code)]


def _python_name(name: str, after: str, columns: Container[Hashable]) -> str:
    """Tell a column such as ph.ecog from a method such as x.mean and a function such as is.na."""
    parts = name.split(".")
    if after == "=":
        return "_".join(parts) + "_" * keyword.iskeyword(name)
    for size in range(len(parts) - (after == "("), 0, -1):
        start = ".".join(parts[:size])
        if start in columns:
            is_python = start.isascii() and start.isidentifier() and not keyword.iskeyword(start)
            return name if is_python else ".".join([f"Q({start!r})", *parts[size:]])
    if len(parts) > 1 and parts[0] in ("as", "is", "contr", "frailty") and after == "(":
        return "_".join(parts)
    return name
