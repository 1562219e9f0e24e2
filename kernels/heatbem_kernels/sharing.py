"""Entries of a vector that one member of a team owns, and that its neighbours borrow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, find, run_starts, starts
from .team import ALONE, Team


class Sharing(NamedTuple):
    """A member's *reach* is its own entries, and then those that it borrows, owner by owner."""

    team: Team
    own: int
    lent: dict[int, Array]  # by borrower: which of its own
    borrowed: dict[int, int]  # by owner: how many
    total: int  # that the team owns

    @staticmethod
    def alone(count: int) -> "Sharing":
        return Sharing(ALONE, count, {}, {}, count)

    @staticmethod
    def of(team: Team, own: Array, wanted: Array, owners: Array) -> "Sharing | None":
        """From the names of the own entries, and of those `wanted` of rising `owners`. None if one has no such."""
        bounds, order = run_starts(owners), np.argsort(own)
        asking = {int(owners[low]): wanted[low:high] for low, high in zip(bounds[:-1], bounds[1:], strict=True)}
        found = {rank: find(own[order], names) for rank, names in team.told(asking).items()}
        total, lacking = team.sum(np.array([len(own), sum((index < 0).sum() for index in found.values())]))
        if lacking:
            return None
        lent, borrowed = {rank: order[found[rank]] for rank in found}, {rank: len(asking[rank]) for rank in asking}
        return Sharing(team, len(own), lent, borrowed, int(total))

    def fetched(self, values: Any, join: Callable[[list[Any]], Any] = np.concatenate) -> Any:
        """The values in reach, from the own ones."""
        found = self.team.exchanged({rank: values[index] for rank, index in self.lent.items()}, self.borrowed)
        return join([values, *found.values()]) if found else values

    def summed(self, values: Array) -> Array:
        """The own entries' sums over all members, from what each has for those in its reach."""
        if self.team.size == 1:
            return values
        sums = values[: self.own].copy()
        for rank, added in self.team.exchanged(self._by_owner(values), self.lent).items():
            sums[self.lent[rank]] += added
        return sums

    def only(self, chosen: Array) -> "tuple[Sharing, Array]":
        """For the own entries with these flags. Also the flags of those in reach."""
        in_reach, number, own = self.fetched(chosen), np.cumsum(chosen) - 1, int(chosen.sum())
        lent = {rank: number[index[chosen[index]]] for rank, index in self.lent.items()}
        borrowed = {rank: int(flags.sum()) for rank, flags in self._by_owner(in_reach).items()}
        return Sharing(self.team, own, lent, borrowed, int(self.team.sum(own))), in_reach

    def _by_owner(self, values: Array) -> dict[int, Array]:
        bounds = self.own + starts(np.array(list(self.borrowed.values()), np.int64))
        return {rank: values[bounds[k] : bounds[k + 1]] for k, rank in enumerate(self.borrowed)}
