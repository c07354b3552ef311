"""Cutting a payload down to the size that a broker takes, its least telling parts first."""

from collections.abc import Callable, Iterator

from edge.text import Payload, decode, encode

_SEVERITIES = ("high", "medium", "low")


def shorten(leaf: str, content: bytes, room: int) -> bytes:
    """The longest form of a topic's payload that fits in `room` bytes, or else the shortest that there is."""
    if len(content) > room and leaf in _FORMS:
        for form in _FORMS[leaf](decode(content)):
            if len(content := encode(form)) <= room:
                break
    return content


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def _brief(alarm: Payload, tags: int, letters: int) -> Payload:
    brief = {**alarm, "text": _cut(alarm["text"], letters), "tags": alarm["tags"][:tags]}
    if more := alarm.get("more_tags", 0) + len(alarm["tags"][tags:]):
        brief["more_tags"] = more
    return brief


def _alarm_sizes() -> Iterator[tuple[int, int]]:
    yield from ((tags, 600) for tags in (64, 32, 16, 8, 4, 2, 1))
    yield from ((1, 150), (0, 150), (0, 60), (0, 20))


def _alarm_forms(alarm: Payload) -> Iterator[Payload]:
    return (_brief(alarm, *size) for size in _alarm_sizes())


def _state_forms(state: Payload) -> Iterator[Payload]:
    for size in _alarm_sizes():
        alarms = [_brief(alarm, *size) for alarm in state["alarms"]]
        yield {**state, "alarms": alarms}
    alarms.sort(key=lambda alarm: _SEVERITIES.index(alarm["severity"]))
    count = len(alarms)
    while count:
        count = 3 * count // 4
        yield {**state, "alarms": alarms[:count], "more_alarms": len(alarms) - count}


def _health_forms(health: Payload) -> Iterator[Payload]:
    health = {**health, "problems": [_cut(problem, 160) for problem in health["problems"]]}
    yield health
    for keys in (("budget", "latency"), ("samples", "ram", "flash", "outbox"), ("problems",), tuple(health)):
        health = {key: value for key, value in health.items() if key not in keys or key in ("v", "status", "mode")}
        yield {**health, "shortened": True}


def _trend_forms(trend: Payload) -> Iterator[Payload]:
    while len(trend["times"]) > 2:
        every_other = slice((len(trend["times"]) - 1) % 2, None, 2)  # the newest stays
        tags = [{**tag, **{key: tag[key][every_other] for key in ("actual", "expected")}} for tag in trend["tags"]]
        trend = {**trend, "times": trend["times"][every_other], "tags": tags}
        yield trend


_FORMS: dict[str, Callable[[Payload], Iterator[Payload]]] = {
    "alarm": _alarm_forms,
    "state": _state_forms,
    "health": _health_forms,
    "trend": _trend_forms,
}
