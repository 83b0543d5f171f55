"""Sharing out a tour of points, so that each worker walks through neighbours."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Runs(Generic[_Item]):
    """The first lane starts with the whole tour. A lane with nothing left takes half of the longest run.

    A run that is cut short ends on `ending` of its last item. One of `kept` items or fewer is not cut.
    """

    def __init__(
        self, tour: Iterable[_Item], ending: Callable[[_Item], _Item] = lambda item: item, kept: int = 0
    ) -> None:
        self._runs: dict[Hashable, deque[_Item]] = {None: deque(tour)}
        self._ending, self._kept, self._lock = ending, kept, threading.Lock()

    def __len__(self) -> int:
        with self._lock:
            return sum(map(len, self._runs.values()))

    def next_for(self, lane: Hashable) -> _Item | None:
        with self._lock:
            if not self._runs.get(lane):
                longest = max(self._runs.values(), key=len)
                half = (len(longest) + 1) // 2 if len(longest) > self._kept else 0
                share = len(longest) if longest is self._runs[None] else half
                self._runs[lane] = deque(reversed([longest.pop() for _ in range(share)]))
                if share and longest:
                    longest.append(self._ending(longest.pop()))
            return self._runs[lane].popleft() if self._runs[lane] else None
