"""A run: trained detectors with their settings and calibration rows, and its folder on disk.

`run.json` names the other files, each of which carries its own hash in its name. It is replaced last, so a crash leaves
the earlier run whole.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.atomic import write_atomically
from edge.errors import InputError, suggest
from edge.pack import Pack, decode_pack, encode_pack, read_pack
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline, Tag
from edge.threshold.alarm import AlarmSettings
from edge.threshold.spot import SpotSettings, SpotState
from edge.threshold.watch import Watch
from host.data.history import Floats
from host.data.oddities import Oddity
from host.data.table import Table
from host.detectors import detector_class
from host.detectors.base import HostModel
from host.evaluation.metrics import Evaluation
from host.model import Model
from host.threshold.calibration import Calibration

VERSION = 2
INDEX = "run.json"
_STORED_NAME = re.compile(r"[a-z0-9-]+\.([0-9a-f]{16})\.(npz|pack)")


@dataclass(frozen=True)
class Trained:
    """One detector of a run."""

    model: Model
    held_out: Floats  # out-of-sample scores of the run's `normal` rows; NaN where there is none
    memory: int
    seconds: float
    size_bytes: int
    notes: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    quality: Evaluation | None = None

    @property
    def deployable(self) -> bool:
        return isinstance(self.model.scorer, Pipeline)


@dataclass(frozen=True)
class Run:
    """What `host.train` makes."""

    config: Mapping[str, Any]  # resolved, in the layout of the config file
    tags: tuple[Tag, ...]
    period: float
    normal: Table  # the newest normal rows, on which the exporter recalibrates
    trained: Mapping[str, Trained]
    default: str  # the detector to deploy
    left_out: Mapping[str, str] = field(default_factory=dict)  # why, for each detector that was not trained
    fingerprints: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of the table, and of each file
    simulated: bool = False
    notes: tuple[str, ...] = ()  # what was left out of the history
    distrusted: tuple[Oddity, ...] = ()  # the upsets and dead sensors among that, by the history's rows
    origin: Mapping[str, Any] = field(default_factory=dict)  # when and on what it was trained

    def pick(self, name: str | None = None) -> Trained:
        """The detector called `name`, or the one to deploy."""
        name = self.default if name in (None, "edge") else name
        if name in self.left_out:
            raise InputError(f"{name} was left out of this run: {self.left_out[name]}")
        if name not in self.trained:
            raise InputError(f"this run has no detector {name!r}. {suggest(str(name), self.trained)}")
        return self.trained[name]


def model_of(pack: Pack) -> Model:
    """A pack as a model that the host can score with."""
    dial, units = pack.about.get("dial"), pack.about.get("units")
    calibration = Calibration(
        pack.spot, pack.spot_state, pack.alarm, (), pack.watch, dial if type(dial) is float and dial > 0 else None
    )
    name = str(pack.about.get("detector", "pack"))
    return Model(
        name, pack.pipeline.tags, pack.pipeline, calibration, pack.period, units if isinstance(units, dict) else {}
    )


def load_model(path: str | Path, detector: str | None = None) -> Model:
    """The model in a pack file, or one of those in a run's folder."""
    if not Path(path).exists():
        raise InputError(f"there is no run or pack at {path}. plantwatch train makes a run.")
    if Path(path).is_dir():
        return load_run(path).pick(detector).model
    model = model_of(read_pack(path))
    if detector not in (None, model.name):
        raise InputError(f"{path} holds {model.name}, not {detector}. Give the run's folder to choose a detector.")
    return model


def encode_scorer(scorer: Pipeline | HostModel, watch: Watch | None = None) -> bytes:
    """A float32 pack for a pipeline, or NumPy's .npz for a host-only model."""
    if isinstance(scorer, Pipeline):
        return encode_pack(replace(bare_pack(scorer), watch=watch))
    return _encode_arrays(scorer.arrays())


def check_destination(folder: str | Path) -> None:
    """Refuse, before any work is done, a place where a run cannot be written."""
    existing = next(path for path in (Path(folder), *Path(folder).absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, and a run is a folder. Choose another --out.")


def save_run(run: Run, folder: str | Path) -> None:
    """Write `run` into `folder`, replacing a run that is there. Other files are left alone."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    written = set()

    def store(stem: str, suffix: str, content: bytes) -> str:
        name = f"{stem}.{_digest(content)}.{suffix}"
        write_atomically(folder / name, content)
        written.add(name)
        return name

    arrays = {"values": run.normal.values, "starts": np.array(run.normal.starts)}
    if run.normal.times is not None:
        arrays["times"] = run.normal.times
    arrays |= {f"held_out.{name}": trained.held_out for name, trained in run.trained.items()}
    index = {
        "format": VERSION,
        **{key: getattr(run, key) for key in ("config", "period", "default", "left_out", "fingerprints", "simulated")},
        "tags": [asdict(tag) for tag in run.tags],
        "notes": run.notes,
        "distrusted": [asdict(oddity) for oddity in run.distrusted],
        "origin": run.origin,
        "units": run.normal.units,
        "normal": store("normal", "npz", _encode_arrays(arrays)),
        "detectors": {
            name: {
                "file": store(
                    name,
                    "pack" if trained.deployable else "npz",
                    encode_scorer(trained.model.scorer, trained.model.calibration.watch),
                ),
                **{key: getattr(trained, key) for key in ("memory", "seconds", "size_bytes", "notes", "facts")},
                "quality": trained.quality and asdict(trained.quality),
                "calibration": asdict(replace(trained.model.calibration, watch=None)),
            }
            for name, trained in run.trained.items()
        },
    }
    write_atomically(folder / INDEX, json.dumps(index, indent=1, allow_nan=False).encode())
    for path in folder.iterdir():
        if _STORED_NAME.fullmatch(path.name) and path.name not in written:
            path.unlink()


def load_run(folder: str | Path) -> Run:
    """Read the run in `folder`."""
    folder = Path(folder)
    if not (folder / INDEX).is_file():
        raise InputError(f"there is no run at {folder}. Make one with plantwatch train.")
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format"] > VERSION:
            raise InputError(
                f"{folder} has format {index['format']}, newer than this plantwatch reads ({VERSION}). "
                "Upgrade plantwatch."
            )
        return _decode_run(folder, index)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, FileNotFoundError, zipfile.BadZipFile) as error:
        raise InputError(f"the run at {folder} is damaged ({error}). Copy it again, or train again.") from error


def _decode_run(folder: Path, index: dict[str, Any]) -> Run:
    def fetch(name: str) -> bytes:
        match = _STORED_NAME.fullmatch(name)
        content = (folder / name).read_bytes() if match else b""
        if not match or _digest(content) != match[1]:
            raise ValueError(f"{name} does not match its checksum")
        return content

    tags, period = tuple(Tag(**tag) for tag in index["tags"]), float(index["period"])
    arrays = _decode_arrays(fetch(index["normal"]))
    trained = {}
    for name, entry in index["detectors"].items():
        scorer: Pipeline | HostModel
        watch = None
        if entry["file"].endswith(".pack"):
            pack = decode_pack(fetch(entry["file"]), str(folder / entry["file"]))
            scorer, watch = pack.pipeline, pack.watch
        else:
            kind = detector_class(name)
            detector = kind(kind.settings_type.parse(index["config"].get(name, {}), name))
            scorer = detector.restore(_decode_arrays(fetch(entry["file"])))
        trained[name] = Trained(
            Model(name, tags, scorer, _decode_calibration(entry["calibration"], watch), period, index["units"]),
            arrays[f"held_out.{name}"],
            entry["memory"],
            entry["seconds"],
            entry["size_bytes"],
            tuple(entry["notes"]),
            entry["facts"],
            entry["quality"] and Evaluation(**entry["quality"]),
        )
    starts = tuple(arrays["starts"].tolist())
    normal = Table(
        tuple(tag.name for tag in tags),
        arrays["values"],
        arrays.get("times"),
        period=period,
        starts=starts,
        units=index["units"],
    )
    rest = {key: index[key] for key in ("default", "left_out", "fingerprints", "simulated")}
    distrusted = tuple(Oddity(**odd | {"tags": tuple(odd["tags"])}) for odd in index.get("distrusted", ()))
    rest |= {"notes": tuple(index["notes"]), "distrusted": distrusted, "origin": index.get("origin", {})}
    return Run(index["config"], tags, period, normal, trained, **rest)


def _decode_calibration(entry: dict[str, Any], watch: Watch | None) -> Calibration:
    state = SpotState(**entry["spot_state"])
    return Calibration(
        SpotSettings(**entry["spot"]),
        replace(state, peaks=tuple(state.peaks)),
        AlarmSettings(**entry["alarm"]),
        tuple(entry["notes"]),
        watch,
        entry.get("dial"),
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _encode_arrays(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            # numpy.savez would stamp the time, and equal runs would get different hashes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def _decode_arrays(content: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)
