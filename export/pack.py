"""python -m export.pack: turn a run into a pack for the agent or for firmware."""

import json
import shlex
import sys
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from edge.atomic import write_atomically
from edge.errors import InputError, run_command
from edge.pack import encode_pack
from edge.pack.budget import Budget, load_budget
from edge.pack.cost import Cost
from edge.usage import Parser
from export.build import PRECISIONS, Built, build_pack
from export.fit import check_fit, largest_first
from export.interface import describe_networks
from export.stages import stage_runs
from export.to_c import write_c
from host.config import DEFAULT_RUN
from host.demo_plant import LABELLED_FILE
from host.run import Run, load_run
from host.terminal import print_notes, size_text

DEFAULT_PACK = "plantwatch.pack"


def main(argv: list[str] | None = None, prog: str = "python -m export.pack") -> int:
    parser = Parser(prog, "Quantize a trained detector and write its pack.")
    parser.add_argument("run", metavar="RUN", nargs="?", default=DEFAULT_RUN, help=f"default: {DEFAULT_RUN}")
    parser.add_argument("--detector", metavar="NAME", help="one of the run's detectors (default: the one to deploy)")
    parser.add_argument("--precision", choices=PRECISIONS, default="int8", help="of the weights (default: int8)")
    parser.add_argument("--target", metavar="DEVICE", help="a device budget, by name or path (default: the run's)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--out", metavar="FILE", default=DEFAULT_PACK, help=f"default: {DEFAULT_PACK}")
    where.add_argument("--stages", metavar="DIR", help="write one pack for each stage group here, in place of --out")
    parser.add_argument("--onnx", metavar="DIR", help="also write the networks as ONNX")
    parser.add_argument("--tflite", metavar="DIR", help="also write the networks as TFLite")
    parser.add_argument("--c", metavar="DIR", help="also write a folder for a firmware project")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    return run_command(lambda: _export(parser.parse_args(argv)))


@dataclass(frozen=True)
class _Product:
    """A pack that has passed every check, and is yet to be written."""

    built: Built
    cost: Cost
    path: Path
    stage: str  # the subfolder for its other files; empty for the whole plant
    networks: dict[str, dict[str, bytes]]  # files, by flag


def _export(args: Namespace) -> None:
    run = load_run(args.run)
    target = args.target or run.config["target"]
    budget = load_budget(target)
    if Path(args.out).is_dir():
        raise InputError(f"{args.out} is a folder, and --out names the pack's file.")
    runs = stage_runs(run, args.detector, target) if args.stages else {"": run}
    products = [_make(each, stage, budget, args) for stage, each in runs.items()]
    for product in products:
        _write(product, args)

    if args.json:
        records = [_record(product, budget) for product in products]
        print(json.dumps(records if args.stages else records[0], indent=2))
        return
    if run.simulated:
        print_notes(["this run was trained on the demo plant, which is simulated."])
    for product in products:
        _describe(product, budget)
    pack = shlex.quote(str(products[0].path))
    samples = shlex.quote(str(Path(args.run, LABELLED_FILE))) if run.simulated else "FILE"
    if budget.kind == "firmware":
        print(f"Next, on an emulated Cortex-M4:\n  python -m firmware_sim {pack} {samples}")
    else:
        print(f"Next, with --broker mqtt://HOST to publish the alarms:\n  edge-agent --pack {pack} --source {samples}")


def _make(run: Run, stage: str, budget: Budget, args: Namespace) -> _Product:
    built = build_pack(run, args.detector, args.precision)
    pack = replace(built.pack, about=built.pack.about | {"target": budget.name, "budget": asdict(budget)})
    check_fit(pack, budget, run)  # before the slower translations, and again with them
    networks = {}
    if args.onnx:
        from export.to_onnx import onnx_files

        networks["onnx"] = onnx_files(pack)
    if args.tflite:
        from export.to_tflite import tflite_files

        networks["tflite"] = tflite_files(pack)
    pack = replace(pack, attachments={name: content for files in networks.values() for name, content in files.items()})
    path = Path(args.stages, f"{stage}.pack") if stage else Path(args.out)
    return _Product(replace(built, pack=pack), check_fit(pack, budget, run), path, stage, networks)


def _write(product: _Product, args: Namespace) -> None:
    pack = product.built.pack
    for flag, files in product.networks.items():
        folder = Path(getattr(args, flag), product.stage)
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in {**files, "NETWORKS.md": describe_networks(pack).encode()}.items():
            write_atomically(folder / name, content)
    if args.c:
        write_c(pack, Path(args.c, product.stage))
    product.path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(product.path, encode_pack(pack))


def _record(product: _Product, budget: Budget) -> dict[str, Any]:
    built, cost = product.built, product.cost
    return {
        "pack": str(product.path),
        "pack_bytes": product.path.stat().st_size,
        "model": built.pack.model_id,
        "detector": built.pack.about["detector"],
        "tags": built.pack.pipeline.names,
        "precision": built.pack.about["precision"],
        "int8_layers": built.int8_layers,
        "float_layers": built.float_layers,
        **asdict(built.fidelity),
        "target": budget.name,
        "flash_bytes": cost.flash_bytes,
        "ram_bytes": cost.ram_bytes,
        "operations_per_sample": cost.operations,
    }


def _describe(product: _Product, budget: Budget) -> None:
    built, cost, record = product.built, product.cost, _record(product, budget)
    kept = (
        " (int8 would have changed the scores or alarms)"
        if built.float_layers and record["precision"] == "int8"
        else ""
    )
    print(
        f"Wrote {product.path}, {size_text(record['pack_bytes'])}: {record['detector']}, "
        f"{len(record['tags'])} tags, model {record['model']}. On {budget.name}:\n"
        f"  flash       {size_text(cost.flash_bytes)} of {size_text(budget.flash_bytes)}: {largest_first(cost.flash)}\n"
        f"  RAM         {size_text(cost.ram_bytes)} of {size_text(budget.ram_bytes)}: {largest_first(cost.ram)}\n"
        f"  operations  {cost.operations:,} of {budget.operations:,} per sample\n"
        f"  layers      {built.int8_layers} in int8, {built.float_layers} in float{kept}\n"
        f"  fidelity    against float, scores differ by {built.fidelity.score_error:.2%} of the way to the threshold, "
        f"and alarms on {built.fidelity.alarm_rows_changed:.2%} of rows"
    )


if __name__ == "__main__":
    sys.exit(main())
