"""What `edge-agent info` and `edge-agent status` print."""

from datetime import datetime

from edge.agent.loaded import LoadedPack
from edge.text import Payload, alarm_line, listing, number, printable


def pack_info(model: LoadedPack) -> Payload:
    pack = model.pack
    return {
        "model": pack.model_id,
        "detector": pack.about.get("detector"),
        "precision": pack.about.get("precision"),
        "simulated": bool(pack.about.get("simulated")),
        "trained": trained if isinstance(trained := pack.about.get("trained"), dict) else None,
        "tags": list(pack.pipeline.names),
        "period_seconds": pack.period or None,
        "warm_up_samples": pack.pipeline.warm_up,
        "threshold": number(pack.threshold),
        "on_delay_samples": pack.alarm.on_delay,
        "off_delay_samples": pack.alarm.off_delay,
        "engine": model.engine.name,
        "pack_bytes": model.size,
        "budget": model.estimate(),
    }


def info_lines(info: Payload) -> list[str]:
    origin = ", trained on simulated data" if info["simulated"] else ""
    period = f"every {info['period_seconds']:g} s" if info["period_seconds"] else "no period (trained without times)"
    return _table(
        ("model", f"{info['model']}: {info['detector']}, {info['precision']}{origin}"),
        ("trained", _training(info["trained"])),
        ("tags", f"{len(info['tags'])}: {', '.join(info['tags'])}"),
        ("samples", f"{period}; {info['warm_up_samples']} to warm up"),
        ("threshold", f"{info['threshold']} at the start"),
        ("delays", f"{info['on_delay_samples']} samples to raise an alarm, {info['off_delay_samples']} to clear it"),
        ("self-test", f"passed on the {info['engine']} engine"),
        ("pack", _size(info["pack_bytes"])),
        ("budget", _budget(info["budget"])),
    )


def status_lines(health: Payload, state: Payload) -> list[str]:
    ram, flash, outbox = health["ram"], health["flash"], health["outbox"]
    drift = "; the threshold is at its ceiling (drift)" if health["drift"] else ""
    protocol = f"; the broker speaks MQTT {health['mqtt']}" if health.get("mqtt") else ""
    return _table(
        (health["device"], f"{health['mode']}, up for {health['uptime_seconds']:.0f} s"),
        ("model", f"{health['model']} on the {health['engine']} engine"),
        ("score", f"{health['score'] or 'none yet'}, threshold {health['threshold']}{drift}"),
        ("samples", ", ".join(f"{count} {key}" for key, count in health["samples"].items() if count) or "none yet"),
        ("RAM", f"{_size(ram['current_bytes'])}, peak {_size(ram['peak_bytes'])}"),
        ("flash", ", ".join(f"{part} {_size(flash[f'{part}_bytes'])}" for part in ("pack", "state", "code"))),
        ("budget", _budget(health["budget"])),
        ("outbox", f"{outbox['depth']} waiting, {outbox['dropped']} dropped{protocol}"),
        *(("problem", problem) for problem in health["problems"]),
        *([("alarm", alarm_line(alarm, "standing")) for alarm in state["alarms"]] or [("alarms", "none")]),
    )


def _training(trained: Payload | None) -> str:
    """A pack may come from anywhere, so any field may be absent or odd."""
    if not trained:
        return "the pack does not say when or on what"
    time, rows, files, start, end = map(trained.get, ("time", "rows", "files", "from", "to"))
    parts = (
        time and f"{_minute(time)},",
        f"on {rows:,} rows" if isinstance(rows, int) else "on rows",
        start and end and f"from {_minute(start)} to {_minute(end)}",
        isinstance(files, list) and files and f"in {listing(list(map(str, files)))}",
    )
    return " ".join(str(part) for part in parts if part)


def _minute(time: object) -> str:
    try:
        return datetime.fromisoformat(str(time)).isoformat(" ", "minutes").replace("+00:00", " UTC")
    except ValueError:
        return str(time)


def _table(*rows: tuple[str, str]) -> list[str]:
    return [printable(f"{label:<10} {text}") for label, text in rows]


def _size(count: int) -> str:
    return f"{count / 2**20:.1f} MiB" if count >= 1 << 20 else f"{count / 1024:.1f} KiB"


def _budget(use: Payload | None) -> str:
    if not use:
        return "the pack names none that is known here"
    ram, flash, work = use["ram_bytes"], use["flash_bytes"], use["operations"]
    return (
        f"{'within' if use['within'] else 'OVER'} {use['target']} ({'measured' if use['measured'] else 'estimated'}): "
        f"RAM {_size(ram['used'])} of {_size(ram['limit'])}, flash {_size(flash['used'])} of {_size(flash['limit'])}, "
        f"{work['used']:,} of {work['limit']:,} operations a sample"
    )
