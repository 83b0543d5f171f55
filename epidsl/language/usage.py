"""What an expression reads in the end, and whether it may do so where it stands."""

from collections.abc import Collection, Iterator
from enum import Enum

import sympy
from sympy.core.function import AppliedUndef

from epidsl.language.builtin_functions import BUILTINS
from epidsl.language.limits import require_room_for_definition
from epidsl.language.translating import Translator
from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import OBJECTIVE, TIME, Functional, symbol

_RUN = "<run>"  # stands among the names read for any report function


class Role(Enum):
    """This is what a name is, in the words of an error message."""

    TIME = "time"
    STATE = "a state"
    CONTROL = "a control"
    CONSTANT_CONTROL = "a constant control"
    SHADOW = "a shadow value"
    PATH_MULTIPLIER = "the multiplier of a path constraint"
    MULTIPLIER = "a multiplier"
    OBJECTIVE = "the objective"
    RUN = "a report function"


MOVING = {Role.TIME, Role.STATE, Role.CONTROL, Role.SHADOW, Role.PATH_MULTIPLIER}
ALONG_PATH = {Role.TIME, Role.STATE, Role.CONTROL, Role.CONSTANT_CONTROL}
FROM_SOLUTION = {Role.SHADOW, Role.PATH_MULTIPLIER, Role.MULTIPLIER, Role.OBJECTIVE}


class Usage:
    def __init__(self, translator: Translator) -> None:
        self._calls, self._shapes = translator.calls, translator.shapes
        scope = self._scope = translator.scope
        # By definition: the names in it, the definitions among them, and the roles of all that it reaches.
        self._names: dict[str, set[str]] = {}
        self._definitions: dict[str, list[str]] = {}
        self._roles: dict[str, set[Role]] = {}
        self._depths: dict[str, int] = {}
        self.role = {
            TIME.name: Role.TIME,
            OBJECTIVE.name: Role.OBJECTIVE,
            _RUN: Role.RUN,
            **dict.fromkeys(scope.states, Role.STATE),
            **dict.fromkeys(scope.shadows, Role.SHADOW),
            **dict.fromkeys(scope.multipliers, Role.MULTIPLIER),
            **{
                item.name: Role.CONSTANT_CONTROL if item.node.child("CONSTANT") else Role.CONTROL
                for item in scope.of_kind("control")
            },
        }

    def define(self, item: Item, expr: sympy.Expr) -> None:
        name = item.name
        self._roles[name] = self.roles(expr)
        self._names[name] = set(self._named_in(expr))
        self._definitions[name] = [used for used in self._names[name] if used in self._definitions]
        below = max((self._depths[used] for used in self._definitions[name]), default=0)
        self._depths[name] = below + self._shapes.of(expr).depth
        require_room_for_definition(item, self._depths[name])

    def _named_in(self, expr: sympy.Basic, bare: bool = False) -> Iterator[str]:
        seen, pending = set(), [expr]
        for part in pending:
            if part in seen or part.is_Dummy:
                continue
            seen.add(part)
            if part.is_Symbol:
                yield part.name
            elif isinstance(part, Functional):
                yield _RUN
                pending += () if bare else part.args
            else:
                pending += self._bodies(part) if isinstance(part, AppliedUndef) else part.args

    def _bodies(self, call: AppliedUndef) -> list[sympy.Expr]:
        """Return what a call stands for, even if its numbers were rounded on becoming an exponent."""
        if call in self._calls:
            return [self._calls[call]]
        return [
            body
            for known, body in self._calls.items()
            if known.func == call.func and known.free_symbols == call.free_symbols
        ] or list(call.args)

    def _layers(self, expr: sympy.Basic, bare: bool = False) -> Iterator[set[str]]:
        """Yield the names in `expr`, then those in each definition that it reaches."""
        names = set(self._named_in(expr, bare))
        yield names
        pending = [name for name in names if name in self._definitions]
        seen = set(pending)
        for name in pending:
            yield self._names[name]
            pending += [used for used in self._definitions[name] if used not in seen]
            seen.update(self._definitions[name])

    def reaches(self, expr: sympy.Basic, name: str) -> bool:
        return any(name in names for names in self._layers(expr))

    def reads(self, expr: sympy.Basic, bare: bool = False) -> set[str]:
        """Return the names with a role that `expr` reaches; if `bare`, only outside report functions."""
        return {name for names in self._layers(expr, bare) for name in names if name in self.role}

    def roles(self, expr: sympy.Basic, bare: bool = False) -> set[Role]:
        """Return the roles of what `expr` reads.

        A definition is not opened, as it may be a sum over thousands of states.
        """
        found: set[Role] = set()
        for name in self._named_in(expr, bare):
            found.update((self.role[name],) if name in self.role else self._roles.get(name, ()))
        return found

    def allow(
        self, expr: sympy.Basic, node: Node, roles: Collection[Role], what: str, hint: str = ""
    ) -> None:
        """Refuse `expr`, which is `what`, if it reads anything but parameters and `roles`."""
        if self.roles(expr).issubset(roles):
            return
        refused = sorted(name for name in self.reads(expr) if self.role[name] not in roles)
        name = _RUN if _RUN in refused else refused[0]
        role = self.role[name]
        if role is Role.RUN or role in FROM_SOLUTION:
            hint = "it is known only after a run; use it under 'reports:'"
        thing = (
            role.value
            if role in (Role.RUN, Role.TIME, Role.OBJECTIVE)
            else f"'{name}', which is {role.value}"
        )
        raise refusal(f"{what} cannot depend on {thing}", self._mention(name, node).source, hint)

    def require_one_number(self, expr: sympy.Basic, node: Node, what: str) -> None:
        """Refuse anything that changes over time outside a report function, or in one's dates."""
        dates = [date for call in expr.atoms(Functional) for date in call.args[1:]]
        for part in (expr, *dates):
            if self.roles(part, bare=True) & MOVING:
                moving = sorted(name for name in self.reads(part, bare=True) if self.role[name] in MOVING)
                mention = self._mention(moving[0], node, bare=True)
                shown = mention.text if len(mention.text) < 40 else moving[0]
                subject = what if part is expr else "a date"
                message = f"{subject} is one number, but '{shown}' changes over time"
                hint = f"say which value you mean: final({shown}), peak({shown}), integral({shown}), ..."
                raise refusal(message, mention.source, hint)

    def _mention(self, name: str, node: Node, bare: bool = False) -> Node:
        """Return where `name` comes into an expression."""
        pending = [node]
        while pending:
            part = pending.pop()
            if part.kind == "NAME" and self.reaches(symbol(part.text), name):
                return part
            if part.kind != "call":
                pending += reversed(part.children)
                continue
            called, arguments = part.children[0].text.lower(), part.children[2:-1]
            if called == "shadow":
                if self._scope.shadows.get(name) == arguments[0].text:
                    return part
            elif _is_report_function(called) and name == _RUN:
                return part
            else:
                pending += reversed(arguments[1:] if bare and _is_report_function(called) else arguments)
        return node

    def require_objective(self, expr: sympy.Basic, item: Item) -> None:
        has_objective = self._scope.get("objective") or self._scope.may_hide("maximize", "minimize")
        if not has_objective and self.roles(expr) & FROM_SOLUTION:
            needs = sorted(name for name in self.reads(expr) if self.role[name] in FROM_SOLUTION)
            mention = self._mention(needs[0], item.expression)
            message = f"'{mention.text}' has no value in a model without an objective"
            raise refusal(message, mention.source, "add 'maximize:' or 'minimize:'")


def _is_report_function(name: str) -> bool:
    build = BUILTINS[name].build if name in BUILTINS else None
    return isinstance(build, type) and issubclass(build, Functional)
