"""What the stages of one command share. Only the runner and the stages' entry points see it."""

from pathlib import Path
from typing import TypeVar

from foamrom.basis.training import Training
from foamrom.discretisation.cartesian.sampling import Sampling
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.model.family import ModelFamily
from foamrom.model.model_file import load_family
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.cache.format_1 import read_format_1
from foamrom.workflow.cache.records import Record, Store
from foamrom.workflow.cache.result_files import load_result
from foamrom.workflow.postprocessing.stored_basis import StoredBasis, open_basis
from foamrom.workflow.preparation.cases import TrainingCase, open_training_cases
from foamrom.workflow.preparation.domain import choose_sampling, load_flow_mesh
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.results import FIT, OUTPUTS, POD, Stage
from foamrom.workflow.settings.layers import Settings

_Result = TypeVar("_Result")


class Workspace:
    def __init__(self, case_path: Path, settings: Settings, comm: Communicator) -> None:
        self.case_path, self.settings, self.comm = case_path, settings, comm
        self.store = Store(Path(settings.output))
        #: The results that this command has made or found up to date.
        self.records: dict[str, Record] = {}
        self._cases: list[TrainingCase] | None = None
        self._mesh: LocalMesh | None = None
        self._sampling: Sampling | None = None
        self._basis: StoredBasis | None = None

    # Any rank may call these alone.

    def products(self, stage: Stage) -> Path:
        """Where a stage's files for the user lie. For a running stage, where to write them."""
        return self.store.base(stage.name, stage.name not in self.records or self.records[stage.name].pending)

    def fields(self, stage: Stage) -> FieldFolder:
        return FieldFolder(self.products(stage) / "work" / stage.name)

    def result(self, stage: Stage[_Result]) -> _Result:
        if (record := self.records[stage.name]).format == 1:
            return read_format_1(stage.name, self.store.folder, record.summary)
        return load_result(self.fields(stage).path, stage.result)

    def mapped_fields(self) -> FieldFolder:
        """Those beside U. Format 1 keeps them with the fit."""
        return self.fields(FIT if self.records["pod"].format == 1 else OUTPUTS)

    def training(self) -> Training:
        """With as many modes as the model has."""
        training = self.result(POD)
        return training.truncated(self.result(FIT).modes) if training.is_factored else training

    def family(self) -> ModelFamily:
        return load_family(self.products(OUTPUTS) / "model.npz")

    # These are collective. Each does its work once.

    def open_cases(self) -> list[TrainingCase]:
        self._cases = self._cases or open_training_cases(self.case_path, self.settings, self.comm)
        return self._cases

    def load_mesh(self) -> LocalMesh:
        self._mesh = self._mesh or load_flow_mesh(self.open_cases()[0].case, self.comm)
        return self._mesh

    def build_sampling(self) -> Sampling:
        snapshots = sum(len(item.times) for item in self.open_cases())
        self._sampling = self._sampling or choose_sampling(self.load_mesh(), self.settings, snapshots)
        return self._sampling

    def load_basis(self) -> StoredBasis:
        """With as many modes as the model has. It needs none of the training snapshots."""
        self._basis = self._basis or open_basis(
            self.products(POD) / "modes", self.fields(POD), self.training(), self.comm
        )
        return self._basis

    def snapshot_reader(self) -> SnapshotReader:
        return SnapshotReader(self.load_mesh(), self.store.folder)
