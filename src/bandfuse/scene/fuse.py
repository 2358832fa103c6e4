"""A whole fusion, from opened inputs to its result."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from bandfuse.io.destination import Destination
from bandfuse.io.sensor_json import describe, dumps
from bandfuse.model.sensor import SensorModel
from bandfuse.model.settings import as_dict
from bandfuse.scene.fitting import Choice, Known, calibrate_inputs, warnings_of
from bandfuse.scene.reading.inputs import PathName, ReadOptions, open_inputs
from bandfuse.scene.result import FusionResult
from bandfuse.scene.scene import Inputs
from bandfuse.scene.tiles.execution import Execution
from bandfuse.scene.tiles.job import Job, select
from bandfuse.scene.tiles.plan import check_memory
from bandfuse.scene.tiles.run import Outcome, run_to_file
from bandfuse.scene.tiles.runtime import bounded_cache

if TYPE_CHECKING:
    from bandfuse.scene.judging.reporting import ReportFile


@dataclass(frozen=True, eq=False)
class Request:
    """What is to be computed.

    Attributes
    ----------
    choice : Choice
    known : Known
    bands : sequence of int or None
        The output's bands, counted from 1.
    dtype : data type or None
    """

    choice: Choice
    known: Known
    bands: Sequence[int] | None = None
    dtype: DTypeLike | None = None


@dataclass(frozen=True, eq=False)
class Fusion:
    """A method fitted to the inputs. Its `job` computes any window of the output."""

    method: str
    job: Job
    sensors: tuple[SensorModel, ...]
    warnings: tuple[str, ...]

    @classmethod
    def prepare(cls, inputs: Inputs, request: Request, execution: Execution) -> Fusion:
        """Sample, calibrate and fit."""
        inputs = select(inputs, request.bands, request.dtype)
        check_memory(inputs, execution)
        scenes = calibrate_inputs(inputs, request.known)
        job = request.choice.fit(inputs, scenes)
        sensors = tuple(scene.sensor for scene in scenes)
        return cls(request.choice.name, job, sensors, warnings_of(scenes))

    def record(self) -> dict[str, Any]:
        """How the pixels are made, as JSON values: see docs/formats.md."""
        grids = [
            {key: model[key] for key in ("ratio", "shift", "blur")}
            | {"settings": as_dict(fitted.settings)}
            for model, fitted in zip(map(describe, self.sensors), self.job.fitted, strict=True)
        ]
        digest = hashlib.sha256(dumps(self.sensors).encode()).hexdigest()
        return {"method": self.method, "grids": grids, "sensor_model_sha256": digest}

    def result(
        self, outcome: Outcome, image: Any = None, output: Path | None = None
    ) -> FusionResult:
        return FusionResult(
            image=image,
            output=output,
            method=self.method,
            sensor_models=self.sensors,
            settings=as_dict(self.job.fitted[0].settings),
            convergence=outcome.convergence,
            tiles=outcome.tiles,
            clipped=outcome.clipped,
            notes=self.job.inputs.notes,
            warnings=self.warnings,
        )


def fuse_to_file(
    names: Sequence[PathName],
    reading: ReadOptions,
    request: Request,
    destination: Destination,
    execution: Execution,
    report: ReportFile | None = None,
) -> tuple[Fusion, FusionResult]:
    """What ``bandfuse fuse`` and `bandfuse.fuse_files` do."""
    with bounded_cache(execution.mem_limit):
        inputs = open_inputs(names, reading)
        destination.check([*inputs.header.files, *request.known.files])
        if report:
            report.check([*inputs.header.files, *request.known.files], destination.files)
        fusion = Fusion.prepare(inputs, request, execution)
        record = fusion.record() | {"reading": reading.record()}
        outcome = run_to_file(fusion.job, destination, execution, record)
        result = fusion.result(outcome, output=destination.path)
        if report:
            report.of_fusion(fusion.job, request.choice, result)
    return fusion, result
