"""Devices that share a topic, and differ only in their messages' "id" or "name"."""

from collections.abc import Callable
from math import inf

from edge.sources.naming import Names
from edge.sources.payloads.readings import Parcel

_MOST_WATCHED, _MOST_TWINS = 200, 16  # topics that are watched for twins, and names on each


class Twins:
    """A name may as well be a message's or a batch's, so it counts only if tags mention it, or two take turns."""

    def __init__(self, names: Names, tell: Callable[[str, str], None]) -> None:
        self._names, self._tell = names, tell
        self._named: set[str] = set()  # topics whose keys start with the message's name
        self._kept: dict[str, str] = {}  # by topic, the one twin that is read
        self._recent: dict[str, dict[str, float]] = {}  # by topic, when each name came

    def sorted_out(self, parcel: Parcel, name: str, within: float, now: float) -> Parcel | None:
        """`parcel` as it should be read, if at all. Twins take turns `within` so many seconds."""
        topic = parcel.topic
        if topic in self._named or self._names.mentions(name):
            self._named.add(topic)
            parcel.groups = [
                group._replace(values={f"{name}.{key}": value for key, value in group.values.items()})
                for group in parcel.groups
            ]
        elif topic not in self._kept and (topic in self._recent or len(self._recent) < _MOST_WATCHED):
            recent = self._recent.setdefault(topic, {})
            other = next(reversed(recent), name)
            if now - recent.pop(name, -inf) < within and other != name and self._names.is_fed_by(topic):
                self._kept[topic] = name
                self._tell(
                    f"twins {topic}",
                    f"{name} and {other} take turns on {topic[:200]}, and only the first is read. "
                    f'Give each tag with its device in [source.tags], as in "{other}/KEY"',
                )
            recent[name] = now
            if len(recent) > _MOST_TWINS:
                del recent[next(iter(recent))]
        return parcel if self._kept.get(topic, name) == name else None
