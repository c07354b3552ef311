"""While an alarm stands: has another tag gone wrong, or is the first fault only spreading its usual ripples?"""

from collections.abc import Sequence

FIRST_PATIENCE = 10  # samples for which a newcomer must keep its place
_MOST_PATIENCE = 160
_RIVAL = 0.5  # of the worst tag's share, for a tag that was never named to be news
_MEMORY = 1000  # samples after which a tag that has calmed down is news again


class Suspects:
    """Each piece of news doubles the patience for the next, so a fault that wanders cannot make a storm."""

    def __init__(self, named: Sequence[int]) -> None:
        """`named` are the tags in the alarm's latest event, worst first."""
        self._count = 0
        self._patience = FIRST_PATIENCE
        self._led = dict.fromkeys(named[:1], 0)  # when each was last the worst, among those announced as such
        self._named = dict.fromkeys(named, 0)
        self._streaks: dict[int, int] = {}

    def newcomer(self, ranking: Sequence[tuple[int, float]]) -> int | None:
        """The tag to tell the operator about, given this sample's tags at fault and their shares."""
        self._count += 1
        streaks = {}
        for rank, (tag, share) in enumerate(ranking):
            named = self._refresh(self._named, tag)
            known = self._refresh(self._led, tag) if rank == 0 else named or share < _RIVAL * ranking[0][1]
            if not known:
                streaks[tag] = self._streaks.get(tag, 0) + 1
        self._streaks = streaks
        for tag, streak in streaks.items():
            if streak >= self._patience:
                self._patience = min(2 * self._patience, _MOST_PATIENCE)
                self._led[ranking[0][0]] = self._count
                self._named.update({other: self._count for other, _ in ranking})
                return tag
        return None

    def _refresh(self, seen: dict[int, int], tag: int) -> bool:
        if tag not in seen or self._count - seen[tag] > _MEMORY:
            return False
        seen[tag] = self._count
        return True
