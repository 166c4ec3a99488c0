"""The scalars that a case's flow carries, and the buoyancy through which one of them acts back on it."""

from dataclasses import dataclass, field

from foamrom.openfoam.names import PRESSURE
from foamrom.openfoam.setup.schemes import ConvectionScheme

Point = tuple[float, float, float]


@dataclass(frozen=True)
class ScalarSource:
    """`strength` times `to_rate`, plus `growth` times the scalar, in its units per second."""

    name: str
    #: As `zone_cells` takes them. Without any, and without `points`, it acts in all cells.
    cell_zones: tuple[str, ...]
    #: Su as the user typed it, at the last time. Where it varies, it is the input of this name.
    strength: float
    growth: float = 0.0
    #: Such as 1/(ρ c_p) for a strength in watts.
    to_rate: float = 1.0
    #: Both are totals, to be divided by the volume of the cells.
    is_absolute: bool = False
    #: It acts in the cells that hold these.
    points: tuple[Point, ...] = ()
    #: Where the case states it: a file, and the way through its dictionaries to the source's own.
    file: str = field(default="", compare=False)
    keys: tuple[str, ...] = field(default=(), compare=False)
    #: The variable that it feeds: the scalar, h or e.
    equation: str = field(default="", compare=False)


@dataclass(frozen=True)
class Scalar:
    """It diffuses with `diffusivity` + `of_viscosity` ν + `of_eddy_viscosity` ν_t."""

    field: str
    scheme: ConvectionScheme
    diffusivity: float = 0.0
    of_viscosity: float = 0.0
    of_eddy_viscosity: float = 0.0
    sources: tuple[ScalarSource, ...] = ()
    is_temperature: bool = False
    #: ρ c_p in J/(m³ K), where the case states it.
    heat_capacity: float | None = None
    #: Whether a time directory holds the scalar of the step before, as some function objects leave it.
    is_a_step_old: bool = False
    #: What solves it, in words.
    origin: str = ""
    #: Before this time it is not solved.
    start: float | None = None
    #: The small terms of the solver's equation that this one lacks, in words.
    omitted: tuple[str, ...] = ()


@dataclass(frozen=True)
class Buoyancy:
    """The force -`expansion` (T - `reference`) g on each unit of mass, with gh = g·x - `gh_reference`."""

    field: str
    gravity: tuple[float, float, float]
    expansion: float
    reference: float
    gh_reference: float = 0.0


@dataclass(frozen=True)
class Transport:
    scalars: tuple[Scalar, ...] = ()
    buoyancy: Buoyancy | None = None
    #: The field that has the pressure's boundary conditions.
    solved_pressure: str = PRESSURE
    #: What the stored pressures are over the kinematic one: 1, or ρ where they are in Pa.
    density: float = 1.0
    #: The solver keeps the velocity as it found it.
    is_frozen: bool = False
    #: What lies between p and p_rgh. It is `buoyancy`, but is there too where that makes no force on the model.
    weight: Buoyancy | None = None
    #: The level that the solver adds to p_rgh in p, in their units.
    pressure_reference: float = 0.0
    #: The scalars whose equations the model cannot have, and which are written as regressions on the flow.
    regressed: tuple[str, ...] = ()
