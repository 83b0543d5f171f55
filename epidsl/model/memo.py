"""A memoised recursion follows a chain of definitions to any depth, on a short stack.

Raising Python's recursion limit would change the user's process, and from Python 3.12 on it does not
cover calls that pass through C, as those of `map` and `sum` do.
"""

from collections.abc import Callable
from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

# A level takes up to six frames, and two or three recursions may be nested within Python's 1,000.
_MOST_LEVELS = 40


class _Postponed(Exception):
    """This unwinds a recursion that has gone deep.

    It carries the memo, and the key that has to come first.
    """


class Memo(dict[_Key, _Value]):
    """This holds the results of a recursive function, which may be cut short and called again for any key."""

    _level = 0

    def of(self, key: _Key, find: Callable[[_Key], _Value]) -> _Value:
        """Return `find(key)`, worked out once. `find` comes back here for the parts that it needs."""
        if key not in self:
            if self._level == 0:
                self._find_deepest_first(key, find)
            elif self._level == _MOST_LEVELS:
                raise _Postponed(self, key)
            else:
                self._level += 1
                try:
                    self[key] = find(key)
                finally:
                    self._level -= 1
        return self[key]

    def _find_deepest_first(self, key: _Key, find: Callable[[_Key], _Value]) -> None:
        pending = [key]
        self._level = 1
        try:
            while pending:
                try:
                    self[pending[-1]] = find(pending[-1])
                    pending.pop()
                except _Postponed as postponed:
                    memo, deeper = postponed.args
                    if memo is not self:
                        raise
                    if deeper in pending:
                        raise RecursionError(f"{deeper} depends on itself") from None
                    pending.append(deeper)
        finally:
            self._level = 0


def memoised(find: Callable[[_Key], _Value]) -> Callable[[_Key], _Value]:
    """Give a recursive function of one argument a `Memo` of its own."""
    memo: Memo[_Key, _Value] = Memo()
    return lambda key: memo.of(key, find)
