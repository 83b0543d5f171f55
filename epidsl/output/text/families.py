"""Formulas about many groups, made short: a family once with its index, and a sum over a set as one.

A short form is used only where filling in each member gives the formulas back. Elsewhere the first members
stand for the rest, with a count.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import sympy
from sympy.core.relational import Relational

from epidsl.model.expressions import Node, names_in, symbol
from epidsl.model.model import Model
from epidsl.model.parts import family_of

Parts = tuple[str | sympy.Basic, ...]
Renaming = Mapping[str, str]
Origins = Mapping[str, tuple[str, Renaming]]

_LARGEST_IN_FULL = 4  # members of a set
_MEMBERS_SHOWN = 3
_LONGEST_SUM = 12
_BRACKETS = re.compile(r"\[([^][]*)\]")


class SumOver(Node):
    """`SumOver(term, index, set)`, and then perhaps a member that it leaves out, named like `[old]`."""

    keyword = "sum"

    def _sympystr(self, printer: Any) -> str:
        term, index, over = map(printer.doprint, self.args[:3])
        return f"sum({term} for {index} in {over}{f' except {self.left_out}' if self.left_out else ''})"

    @property
    def left_out(self) -> str:
        return "".join(member.name[1:-1] for member in self.args[3:])


class Omitted(Node):
    """`Omitted(n)`: the last n terms of a long sum."""

    keyword = "omitted"

    def _sympystr(self, printer: Any) -> str:
        return f"[{self.args[0]} more terms]"


class Statement(NamedTuple):
    """Text and formulas about `name`. `remark` says which other members it stands for."""

    name: str
    parts: Parts
    remark: str = ""


def members_in(name: str) -> list[str]:
    return [member for inside in _BRACKETS.findall(name) for member in inside.split(",")]


def renamed(name: str, renaming: Renaming) -> str:
    if not renaming or "[" not in name:
        return name
    return _BRACKETS.sub(lambda found: f"[{','.join(renaming.get(m, m) for m in found[1].split(','))}]", name)


def abridged(names: Iterable[str]) -> list[str | int]:
    """The names, each long family together and with a count in place of all but its ends."""
    shown: list[str | int] = []
    for members in by_family(names).values():
        shown += [*members[:2], len(members) - 3, members[-1]] if len(members) > _LARGEST_IN_FULL else members
    return shown


def by_family(names: Iterable[str]) -> dict[str, list[str]]:
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(family_of(name), []).append(name)
    return families


class Condenser:
    """`origins` maps each name that it makes, such as `S[a]`, to a member's name and how that was changed."""

    def __init__(self, model: Model, full: bool = False) -> None:
        self._sets = {name: dict.fromkeys(members) for name, members in model.sets.items()}
        self._is_needed = not full and any(len(members) > _LARGEST_IN_FULL for members in self._sets.values())
        self._taken = {member for members in self._sets.values() for member in members}
        self._taken |= {
            family_of(part.name)
            for part in (*model.parameters, *model.states, *model.controls, *model.definitions)
        }
        self._rolled: dict[sympy.Basic, sympy.Basic] = {}
        self.origins: dict[str, tuple[str, Renaming]] = {}
        self.has_omitted = False

    def statements(self, statements: Iterable[Statement]) -> list[Statement]:
        if not self._is_needed:
            return list(statements)
        families: dict[object, list[Statement]] = {}
        for place, statement in enumerate(statements):
            key = family_of(statement.name) if "[" in statement.name else place
            families.setdefault(key, []).append(statement._replace(parts=self._with_sums(statement.parts)))
        short = (statement for members in families.values() for statement in self._family(members))
        return [statement._replace(parts=self._cut_all(statement.parts)) for statement in short]

    def parts(self, parts: Parts) -> Parts:
        return self.statements([Statement("", parts)])[0].parts

    def _family(self, members: list[Statement]) -> list[Statement]:
        if len(members) <= _LARGEST_IN_FULL:
            return members
        if general := self._general(members):
            return [general]
        self.has_omitted = True
        *first, last = members[:_MEMBERS_SHOWN]
        return [
            *first,
            last._replace(remark=f"and {len(members) - _MEMBERS_SHOWN} more, to {members[-1].name}"),
        ]

    def _general(self, members: list[Statement]) -> Statement | None:
        indices = [members_in(member.name) for member in members]
        if len(set(map(len, indices))) > 1:
            return None
        # An index that repeats an earlier one throughout, as in I[a] <= cap[a], is the same index.
        columns = list(dict.fromkeys(zip(*indices, strict=True)))
        sets = [
            next((name for name, known in self._sets.items() if known.keys() == set(c)), "") for c in columns
        ]
        rows = list(zip(*columns, strict=True))
        if not all(sets) or len(set(rows)) != math.prod(len(self._sets[name]) for name in sets):
            return None
        distinct = [
            (member, row) for member, row in zip(members, rows, strict=True) if len(set(row)) == len(row)
        ]
        for example, own in distinct[:1] + distinct[-1:]:
            if all(
                _shapes(example.parts, dict(zip(own, row, strict=True))) == _shapes(member.parts, {})
                for member, row in zip(members, rows, strict=True)
            ):
                renaming = dict(zip(own, self._letters("abcd"), strict=False))
                ranges = (f"{letter} in {name}" for letter, name in zip(renaming.values(), sets, strict=True))
                parts = tuple(self._renamed(part, renaming) for part in example.parts)
                return Statement(renamed(example.name, renaming), parts, f"for each {' and '.join(ranges)}")
        return None

    def _letters(self, first: str) -> Iterator[str]:
        letters = (f"{letter}{number or ''}" for number in count() for letter in first)
        return (letter for letter in letters if letter not in self._taken)

    def _with_sums(self, parts: Parts) -> Parts:
        return tuple(part if isinstance(part, str) else self._roll(part) for part in parts)

    def _roll(self, expr: sympy.Basic) -> sympy.Basic:
        if expr not in self._rolled:
            args = [self._roll(arg) for arg in expr.args]
            while (
                expr.is_Add and len(args) > _LARGEST_IN_FULL and len(fewer := self._summed(args)) < len(args)
            ):
                args = fewer
            self._rolled[expr] = _rebuilt(expr, args)
        return self._rolled[expr]

    def _summed(self, terms: list[sympy.Basic]) -> list[sympy.Basic]:
        """The terms, with each full run over a set as one."""
        left = {_shape(term, {}): term for term in terms}
        if len(left) < len(terms):
            return terms
        sums = []
        for shape, term in list(left.items()):
            own = sorted({member for name in names_in(term) for member in members_in(name)})
            for member, (name, members) in ((m, found) for m in own for found in self._sets.items()):
                if shape not in left or member not in members or len(members) <= _LARGEST_IN_FULL:
                    continue
                # The term for a group's contacts with itself is often merged with another.
                absent = [m for m in own if m in members and _shape(term, {member: m}) not in left]
                run = [other for other in members if other not in absent]
                if len(absent) <= 1 and all(_shape(term, {member: other}) in left for other in run):
                    for other in run:
                        del left[_shape(term, {member: other})]
                    index = next(letter for letter in self._letters("ijkm") if letter not in own)
                    over = [index, name, *(f"[{other}]" for other in absent)]
                    sums.append(_sum_over(self._renamed(term, {member: index}), *map(symbol, over)))
        return [*left.values(), *sums]

    def _renamed(self, part: Any, renaming: Renaming) -> Any:
        if isinstance(part, str):
            return renamed(part, renaming)
        if part.is_Symbol and (name := renamed(part.name, renaming)) != part.name:
            self.origins.setdefault(name, (part.name, renaming))
            return symbol(name)
        return _rebuilt(part, [self._renamed(arg, renaming) for arg in part.args])

    def _cut_all(self, parts: Parts) -> Parts:
        return tuple(part if isinstance(part, str) else self._cut(part) for part in parts)

    def _cut(self, expr: sympy.Basic) -> sympy.Basic:
        args = list(expr.args)
        indexed = (
            [arg for arg in args if "[" in "".join(names_in(arg)) and not arg.has(SumOver)]
            if expr.is_Add
            else []
        )
        if len(indexed) > _LONGEST_SUM:
            self.has_omitted = True
            dropped = set(sorted(indexed, key=_natural_order)[_MEMBERS_SHOWN:])
            args = [*(arg for arg in args if arg not in dropped), Omitted(len(dropped))]
        return _rebuilt(expr, list(map(self._cut, args)))


def _sum_over(term: sympy.Expr, *over: sympy.Symbol) -> sympy.Expr:
    """With the sign outside."""
    is_negated = term.is_Mul and term.args[0].is_Number and term.args[0].is_negative
    if not is_negated:
        return SumOver(term, *over)
    size = [] if term.args[0] == -1 else [-term.args[0]]
    return -SumOver(sympy.Mul(*size, *term.args[1:], evaluate=False), *over)


def _natural_order(term: sympy.Basic) -> list[tuple[int, str]]:
    return sorted((len(member), member) for name in names_in(term) for member in members_in(name))


def _shapes(parts: Parts, renaming: Renaming) -> list[Hashable]:
    return [renamed(part, renaming) if isinstance(part, str) else _shape(part, renaming) for part in parts]


def _shape(expr: sympy.Basic, renaming: Renaming) -> Hashable:
    """Equal for equal formulas, and much quicker to make than a new formula."""
    if expr.is_Symbol:
        return renamed(expr.name, renaming)
    if not expr.args:
        return expr
    inner = [_shape(arg, renaming) for arg in expr.args]
    return expr.func, frozenset(Counter(inner).items()) if expr.is_Add or expr.is_Mul else tuple(inner)


def _rebuilt(expr: sympy.Basic, args: Sequence[sympy.Basic]) -> sympy.Basic:
    if tuple(args) == expr.args:
        return expr
    as_given = isinstance(expr, sympy.Add | sympy.Mul | sympy.Pow | Relational)
    return expr.func(*args, evaluate=False) if as_given else expr.func(*args)
