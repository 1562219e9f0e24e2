"""The parts of a mesh work as a *team*: a thread for each, in one process or in many, all running the same code.

Every member makes the same calls on its `Team` in the same order. Sums run in the members' order, so no result depends
on where they live. What a member receives may be shared with others, and is not to be changed.
"""

import itertools
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")
Topic = tuple[int, int, int]  # a team's first member and the one after its last, and the number of the call
Letters = list[tuple[int, int, Any]]  # writer, reader and content
_MOST_DIRECT, _GROUPS = 8, 4  # other processes; and the groups of a team that has more


class Disbanded(Exception):
    """The team has lost a member, or its work is no longer wanted."""


class Cores:
    """So many members may run at once. One that waits does so on its *bell*, a lock that is released in its turn."""

    def __init__(self, count: int):
        self._free, self._waiting, self._lock = count, deque[Any](), threading.Lock()

    def ask(self, bell: Any) -> None:
        with self._lock:
            self._free -= 1
            bell.release() if self._free >= 0 else self._waiting.append(bell)

    def give_up(self) -> None:
        with self._lock:
            self._free += 1
            if self._waiting:
                self._waiting.popleft().release()


def _bell() -> Any:
    (bell := threading.Lock()).acquire()
    return bell


@dataclass
class _Inbox:
    letters: dict[int, Any] = field(default_factory=dict)
    awaited: int = -1
    bell: Any = None


class Hub:
    """The members that live in one process; `homes` rise. Only those that hold one of its `cores` run."""

    def __init__(self, homes: Sequence[int], here: int, cores: Cores, send: Callable[[int, Topic, Letters], None]):
        self.homes, self.here, self.cores, self.send = list(homes), here, cores, send
        self.disbanded, self._lock = "", threading.Lock()  # why, once it is
        self._inboxes, self._outboxes = defaultdict[tuple[Topic, int], _Inbox](_Inbox), defaultdict[Topic, Any](list)

    def run(self, work: Callable[["Team"], Result], is_cancelled: Callable[[], bool] = bool) -> list[Result]:
        """The results of the members here. The first error disbands them, and is raised."""
        results, errors = dict[int, Result](), list[BaseException]()

        def member(rank: int) -> None:
            self.cores.ask(bell := _bell())
            bell.acquire()
            try:
                results[rank] = work(Team(self, range(len(self.homes)), rank, defaultdict(itertools.count)))
            except BaseException as error:
                errors.append(error)
                self.disband()
            finally:
                self.cores.give_up()

        ranks = [rank for rank, home in enumerate(self.homes) if home == self.here]
        threads = [threading.Thread(None, member, f"heatbem-part-{rank}", [rank], daemon=True) for rank in ranks]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(0.2)
                    if is_cancelled():
                        self.disband()
        except BaseException:
            self.disband()
            raise
        if errors:
            raise errors[0]
        return [results[rank] for rank in ranks]

    def post(self, topic: Topic, letters: Letters, writers: int) -> None:
        """Those for other processes wait until so many `writers` here have posted, and then go in one message each."""
        self.deliver(topic, [letter for letter in letters if self.homes[letter[1]] == self.here])
        with self._lock:
            self._outboxes[topic].append([letter for letter in letters if self.homes[letter[1]] != self.here])
            posted = self._outboxes.pop(topic) if len(self._outboxes[topic]) == writers else []
        by_home = defaultdict[int, Letters](list)
        for letter in itertools.chain(*posted):
            by_home[self.homes[letter[1]]].append(letter)
        for home, own in by_home.items():
            self.send(home, topic, own)

    def deliver(self, topic: Topic, letters: Letters) -> None:
        with self._lock:
            for writer, reader, content in letters:
                inbox = self._inboxes[topic, reader]
                inbox.letters[writer] = content
                if len(inbox.letters) == inbox.awaited:
                    self._ring(inbox)

    def collect(self, topic: Topic, reader: int, count: int) -> dict[int, Any]:
        """So many letters, by their writers. Another member has the core meanwhile."""
        with self._lock:
            inbox, bell = self._inboxes[topic, reader], None
            if len(inbox.letters) < count and not self.disbanded:
                inbox.awaited, inbox.bell = count, (bell := _bell())
            elif topic in self._outboxes and self.homes[0] != self.homes[-1]:  # other processes wait for those here
                self.cores.ask(bell := _bell())
        if bell:
            self.cores.give_up()
            bell.acquire()
        with self._lock:
            if self.disbanded:
                raise Disbanded(self.disbanded)
            return self._inboxes.pop((topic, reader)).letters

    def disband(self, reason: str = "its work was cancelled") -> None:
        with self._lock:
            self.disbanded = self.disbanded or reason
            for inbox in self._inboxes.values():
                self._ring(inbox)

    def _ring(self, inbox: _Inbox) -> None:
        if inbox.bell:
            self.cores.ask(inbox.bell)
            inbox.bell = None


class Team(NamedTuple):
    """As one member sees it. Members are named by their rank in this team."""

    hub: Hub | None
    members: range  # among the hub's
    rank: int
    calls: dict[range, Iterator[int]]  # of this member, in each team that it is in

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def is_disbanded(self) -> bool:
        return bool(self.hub and self.hub.disbanded)

    def home(self, rank: int) -> int:
        """The process that a member lives in."""
        return self.hub.homes[self.members[rank]] if self.hub else 0

    def within(self, ranks: range) -> "Team":
        """Some of its members, this one among them. The others make no calls on that team."""
        return Team(self.hub, self.members[ranks.start : ranks.stop], self.rank - ranks.start, self.calls)

    def exchanged(self, outgoing: dict[int, Any], writers: Collection[int]) -> dict[int, Any]:
        """Something for some members; what these `writers` have for this one, in their order."""
        if self.hub is None or self.size == 1:
            return outgoing
        here = self.hub.homes[self.members.start : self.members.stop].count(self.hub.here)
        return self._passed(outgoing, here, len(writers))

    def told(self, outgoing: dict[int, Any]) -> dict[int, Any]:
        """The same, where the readers do not know who writes."""
        readers = self.gathered(list(outgoing))
        writers: list[list[int]] = [[] for _ in readers]
        for writer, own in enumerate(readers):
            for reader in own:
                writers[reader].append(writer)
        return self.exchanged(outgoing, self.scattered(writers))

    def gathered(self, value: Result) -> list[Result]:
        """Everyone's at the first member; the others get none."""
        if (step := self._group_size()) == self.size:
            return list(self.exchanged({0: value}, range(self.size * (self.rank == 0))).values())
        group = self._group(step).gathered(value)
        groups = self.exchanged({0: group} if group else {}, range(0, self.size * (self.rank == 0), step))
        return list(itertools.chain(*groups.values()))

    def scattered(self, values: Sequence[Result]) -> Result:
        """Each member's own of the first one's `values`."""
        if self.size == 1:
            return values[0]
        if (step := self._group_size()) == self.size:
            return self._passed(None if self.rank else dict(enumerate(values)), 1, 1)[0]
        groups = {first: values[first : first + step] for first in range(0, len(values), step)}
        group = self._passed(None if self.rank else groups, 1, self.rank % step == 0).get(0, [])
        return self._group(step).scattered(group)

    def combined(self, value: Any, function: Callable[[list[Any]], Result]) -> Result:
        """The first member's `function` of everyone's value, for everyone."""
        values = self.gathered(value)
        return self.scattered([function(values)] * self.size if values else [])

    def sum(self, value: Any) -> Any:
        return self.combined(value, partial(reduce, np.add))

    def max(self, value: Any) -> Any:
        """Entry by entry. Of flags, it is whether any member has them set."""
        return self.combined(value, partial(reduce, np.maximum))

    def any(self, flags: Any) -> bool:
        return bool(self.max(np.any(flags)))

    def dot(self, mine: Any, other: Any) -> float:
        return float(self.sum(np.vdot(mine, other)))

    def norm(self, vector: Any) -> float:
        return float(np.sqrt(self.dot(vector, vector)))

    def _group_size(self) -> int:
        """Among many processes, the first member talks only to the first of each group, and so on within those."""
        is_spread = self.hub and self.hub.homes[-1] > _MOST_DIRECT and self.home(0) < self.home(self.size - 1)
        return -(-self.size // _GROUPS) if is_spread and self.size > _GROUPS else self.size

    def _group(self, size: int) -> "Team":
        return self.within(range(first := self.rank - self.rank % size, first + size))

    def _passed(self, outgoing: dict[int, Any] | None, writers_here: int, expected: int) -> dict[int, Any]:
        assert self.hub
        first, own = self.members.start, self.members[self.rank]
        topic = first, self.members.stop, next(self.calls[self.members])
        if outgoing is not None:
            self.hub.post(topic, [(own, first + reader, outgoing[reader]) for reader in outgoing], writers_here)
        letters = self.hub.collect(topic, own, expected)
        return {writer - first: letters[writer] for writer in sorted(letters)}


ALONE = Team(None, range(1), 0, {})


def in_one_process(size: int, cores: Cores) -> Hub:
    return Hub([0] * size, 0, cores, lambda *_: None)


class agreed(property):
    """A cached property that calls on a team. `functools` holds one lock for all instances, so those would wait."""

    def __init__(self, function: Callable[[Any], Any]):
        def kept(instance: Any) -> Any:
            if function.__name__ not in vars(instance):
                vars(instance)[function.__name__] = function(instance)
            return vars(instance)[function.__name__]

        super().__init__(kept, doc=function.__doc__)
