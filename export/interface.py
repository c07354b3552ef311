"""The page that goes with a pack's ONNX or TFLite files: their inputs and outputs, and the steps around them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from itertools import accumulate

from edge.engines.runtimes import INPUT, OUTPUT, file_stems
from edge.pack import Pack
from edge.pack.pipeline import BRIDGE, GUESS_PASSES, SAMPLE_LIMIT, VALUE_LIMIT, Band, Member, Pipeline

_STEPS = f"""## For each sample

1. **Scale** each tag: x = (value − centre) / scale, clipped to ±{SAMPLE_LIMIT:g}.
2. For each member:
   1. **Fill.** Take its tags. A missing one keeps its last value, at first 0. When a tag comes for the first time, or
      after more than {BRIDGE} missing samples, add its jump to all of its past in the filter and the window.
   2. **Filter**, if the member has taps. With dᵢ the sample 2^i − 1 steps back less the newest, and
      wᵢ = tapᵢ · exp(−sharpness · dᵢ²), the result is the newest plus Σ wᵢ dᵢ / Σ wᵢ.
   3. **Window.** Add a row as often as the member says. Go on only if a row was added and the window is full.
   4. **Guess**, if n tags are missing. With p the smaller of n and {GUESS_PASSES}, run the file p times. After run k,
      counted from 0, replace missing tags number k, k + p, … in the newest row by their outputs, clipped to the tag's
      low and high. The guess is also the tag's last value.
   5. **Run** the file. Clip its outputs y to ±{VALUE_LIMIT:g}; NaN counts as {VALUE_LIMIT:g}.
   6. **Smooth** each output: s ← clip((1 − rate) · s + rate · (y − b), low, high), from s = rest. The baseline b starts
      at 0. If |s| < gate, then b ← clip(b + follow · s, least, most).
3. **Fuse**, once every window is full. Clip the outputs as above.

Skip a sample in which every tag is missing."""


def describe_networks(pack: Pack) -> str:
    """Markdown, with all the constants that it takes to get the pack's scores from the files."""
    pipeline, _alarm = pack.pipeline, pack.alarm
    *stems, fuse = file_stems(pipeline)
    tags = [(i, _as_text(t.name), repr(t.centre), repr(t.scale), t.low, t.high) for i, t in enumerate(pipeline.tags)]
    parts = [
        f"# The networks of plantwatch model {_as_text(pack.model_id)}".rstrip(),
        f"Each file is one stateless network, with one float32 input named `{INPUT}` and one float32 output named\n"
        f"`{OUTPUT}`. Quantized weights are int8; all arithmetic is float32. `edge-agent --engine onnx` and\n"
        "`--engine tflite` do everything on this page. Columns are counted from 0.",
        _table(
            ["File", "Input shape", "Output shape"],
            [(s, net[0].shape, net[-1].shape) for s, net in zip([*stems, fuse], pipeline.networks, strict=True)],
        ),
        _STEPS + (f" Samples are {pack.period:g} s apart." if pack.period else ""),
        "## Tags",
        _table(["Tag", "Name", "Centre", "Scale", "Low", "High"], tags),
        *(
            part
            for stem, member in zip(stems, pipeline.members, strict=True)
            for part in _describe_member(stem, member)
        ),
        f"## {fuse}",
        *_describe_fuse(stems, pipeline),
        "## Alarm",
        _describe_alarm(pack),
    ]
    return "\n\n".join(parts) + "\n"


def _describe_alarm(pack: Pack) -> str:
    alarm = pack.alarm
    raise_it = (
        f"Raise it after {alarm.on_delay} scores in a row above the threshold, {pack.spot_state.threshold:.7g}.\n"
    )
    if pack.watch:
        return (
            f"{raise_it}Clear it after {alarm.off_delay} in a row below.\n"
            "plantwatch's engines do much more: they hold each tag, and its distance from its expected value, against "
            "limits that keep learning. The C core does that too (plantwatch pack --c)."
        )
    return (
        f"{raise_it}Clear it after {alarm.off_delay} in a row at or below the threshold less {alarm.deadband:.7g}.\n"
        f"plantwatch also lets the threshold adapt, between {pack.spot.floor:.7g} and {pack.spot.ceiling:.7g}."
    )


def _describe_member(stem: str, member: Member) -> list[str]:
    pace = "each sample"
    if member.decimate > 1:
        pace = f"the {'mean' if member.average else 'last'} of every {member.decimate} samples"
    facts = [
        f"- Input columns: tags {_listed(member.tags)}.",
        f"- Input rows: {member.window}, oldest first. A row is {pace}.",
        *([f"- Filter taps: {_listed(member.taps)}. Sharpness: {_listed(member.sharpness)}."] if member.taps else []),
        f"- Output columns {_span(0, len(member.tags))} guess the newest row. The others are evidence for the fusing.",
    ]
    starts = accumulate((band.count for band in member.bands), initial=0)
    bands = [(_span(at, band.count), *astuple(band)[1:]) for at, band in zip(starts, member.bands, strict=False)]
    return [f"## {stem}", "\n".join(facts), _table(["Outputs", *(part.name for part in fields(Band)[1:])], bands)]


def _describe_fuse(stems: Sequence[str], pipeline: Pipeline) -> list[str]:
    count = len(pipeline.tags)
    widths = [*(member.outputs for member in pipeline.members), count]
    meanings = [*(f"the smoothed outputs of {stem}" for stem in stems), "1 for each tag that is present, else 0"]
    inputs = zip(map(_span, accumulate(widths, initial=0), widths), meanings, strict=True)
    outputs = [
        ("0", "the score; high is anomalous"),
        (_span(1, count), "each tag's blame, 0 or more"),
        (_span(1 + count, count), "each tag's expected scaled value"),
    ]
    return [_table(["Input columns", "Meaning"], inputs), _table(["Output columns", "Meaning"], outputs)]


def _span(start: int, count: int) -> str:
    return str(start) if count == 1 else f"{start} to {start + count - 1}"


def _cell(value: object) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def _listed(values: Iterable[object]) -> str:
    return ", ".join(map(_cell, values))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in (header, ["---"] * len(header), *rows))


def _as_text(name: str) -> str:
    """`name`, with all that Markdown or HTML could act on written as a character reference."""
    return re.sub(r"[\x00-\x1f\\`*\[\]<>&|~$@:!]|(?<![^\W_])_|_(?![^\W_])", lambda found: f"&#{ord(found[0])};", name)
