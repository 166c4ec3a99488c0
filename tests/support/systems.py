"""Small polynomial systems whose behaviour is known in closed form."""

from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

from foamrom.model.experience import Calibration
from foamrom.model.inputs import Input
from foamrom.model.model_file import ModelFamily
from foamrom.model.operators import Assembled, Operators
from foamrom.model.polynomial import Outputs, Polynomial, monomial_count, monomials
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Variables


def polynomial(function, modes, degree):
    """The coefficients of a polynomial that is given as a function of the entries of a."""
    states = np.random.default_rng(0).normal(size=(4 * monomial_count(modes, degree), modes))
    values = np.array([function(*state) for state in states], dtype=float)
    return np.linalg.lstsq(monomials(states, degree), values)[0].T.round(9)


def by_powers_of_nu(tables, modes, degree):
    return Polynomial(Variables(modes), degree, tuple(("nu",) * k for k in range(len(tables))), tables)


def operators_of(galerkin, memory):
    return Operators(by_powers_of_nu(galerkin, galerkin.shape[1], 2), by_powers_of_nu(memory, memory.shape[1], 3))


def outputs_of(names, tables):
    modes = next(r for r in range(100) if monomial_count(r, 2) == tables.shape[2])
    return Outputs(names, by_powers_of_nu(tables, modes, 2))


def family_of(function, run):
    """A family whose one model is da/dt = function(*a)."""
    r = run.states.shape[1]
    memory = np.zeros((3, r, monomial_count(r, 3)))
    memory[0] = polynomial(function, r, 3)
    operators = operators_of(np.zeros((2, r, monomial_count(r, 2))), memory)
    return ModelFamily(operators, {"eapg": np.eye(r)[None]}, (run,), Outputs.none(operators.variables), "eapg")


def model_of(function, state, start_time=0.0):
    run = Trajectory({"nu": 1.0}, start_time + np.arange(2.0), np.array([state, state], float), None, "irregular")
    return family_of(function, run).model()


def oscillator(growth, frequency=1.0):
    """dρ/dt = ρ growth(ρ²), dθ/dt = frequency."""

    def function(x, y):
        rate = growth(x * x + y * y)
        return [rate * x - frequency * y, rate * y + frequency * x]

    return function


def circle(radius=1.0, nu=1.0, frequency=1.0, periods=2.0):
    times = np.linspace(0, periods * 2 * np.pi / frequency, int(30 * periods), endpoint=False)
    states = radius * np.c_[np.cos(frequency * times), np.sin(frequency * times)]
    return Trajectory({"nu": nu}, times, states, 2 * np.pi / frequency, "periodic")


def hopf_family(viscosities):
    """dρ/dt = (1 − ν − ρ²) ρ and dθ/dt = 3 − ν, with Cd = ν + ρ² and Cl = 2 a₁ − a₂."""
    galerkin = [
        polynomial(oscillator(lambda square: 1, 3), 2, 2),
        polynomial(oscillator(lambda square: -1, -1), 2, 2),
    ]
    memory = np.zeros((3, 2, 10))
    memory[0] = polynomial(oscillator(lambda square: -square, 0), 2, 3)
    forces = [
        polynomial(lambda x, y: [x * x + y * y, 2 * x - y], 2, 2),
        polynomial(lambda x, y: [1, 0], 2, 2),
    ]
    return ModelFamily(
        operators_of(np.array(galerkin), memory),
        {"galerkin": np.zeros((1, 2, 2)), "eapg": np.eye(2)[None]},
        tuple(circle(np.sqrt(1 - nu), nu, 3 - nu) for nu in viscosities),
        outputs_of(("Cd", "Cl"), np.array(forces)),
        "eapg",
    )


def tapped_oscillator():
    """Its one output is like the pressure behind a body: mostly of twice the frequency, so two phases nearly fit."""
    tap = outputs_of(("tap",), polynomial(lambda x, y: [0.4 * x + x * y + x * x], 2, 2)[None])
    return replace(hopf_family([0.36]).model(), output_map=tap)


def random_family(modes, names=("Cd", "probe0_p")):
    """Every coefficient is set, and a run stays bounded for a time of about 1."""
    random = np.random.default_rng(modes)
    n2, n3 = monomial_count(modes, 2), monomial_count(modes, 3)
    operators = operators_of(random.normal(size=(2, modes, n2)) / n2**0.5, random.normal(size=(3, modes, n3)) / n3)
    times = 5 + np.linspace(0, 1, 4)
    runs = (
        Trajectory({"nu": 0.3}, times, 0.2 * random.normal(size=(4, modes)), 0.7, "periodic"),
        Trajectory({"nu": 0.1}, times[1:], 0.2 * random.normal(size=(3, modes)), None, "growing"),
    )
    memory = {
        "galerkin": np.zeros((1, modes, modes)),
        "eapg-matrix": 0.3 * random.normal(size=(2, modes, modes)),
    }
    outputs = outputs_of(names, random.normal(size=(2, len(names), n2)))
    return ModelFamily(operators, memory, runs, outputs, "eapg-matrix")


def mean_field(x, y, shift, push=0.0, growth=1.0):
    """A wake in three modes. Unpushed, its cycle has the radius √growth, the period 1, and shift = growth."""
    rate = growth - shift
    return [rate * x - 2 * np.pi * y + push, rate * y + 2 * np.pi * x, 4 * (x * x + y * y - shift)]


def mean_field_term(function=mean_field, inputs=("push",)):
    """As a Galerkin operator. With the input, z is (push, its rate, x, y, shift)."""
    variables = Variables(3, inputs)
    table = polynomial(lambda *z: function(*z[-3:], *z[: len(inputs)]), variables.count, 2)
    return Polynomial(variables, 2, ((),), table[None])


def mean_field_run(push=None, periods=8, start=(1.0, 0.0, 1.0), function=mean_field):
    """By SciPy. Without a `push`, the run is periodic."""
    times = np.linspace(0, periods, 32 * periods + 1)
    signal = push or np.zeros_like
    solved = solve_ivp(
        lambda t, a: function(*a, signal(t)), times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12
    )
    kind = (None, "driven") if push else (1.0, "periodic")
    return Trajectory({"nu": 1.0}, times, solved.y.T, *kind, signal(times)[:, None])


def mean_field_family(function=mean_field, driven=True, runs=None):
    """A calibrated model that is exactly `function`, with the output Cd = 1 + shift. Its runs are `mean_field`'s."""
    runs = runs or (mean_field_run(), mean_field_run(lambda t: 3 * np.sin(5 * t)))[: 1 + driven]
    inputs = (Input("push", "jet", "U", "m/s", 0.0, -3.0, 3.0),)[:driven]
    runs = tuple(run if driven else replace(run, inputs=None) for run in runs)
    operators = Assembled(mean_field_term(function, ("push",)[:driven]), None).operators(3)
    drag = polynomial(lambda *z: [1 + z[-1], z[0] + 2 * z[1]], operators.variables.count, 2)
    outputs = Outputs(("Cd", "effort"), Polynomial(operators.variables, 2, ((),), drag[None]))
    calibration = Calibration(np.zeros((3, 4)), inputs, 1.0, runs[0].times, np.zeros((len(runs[0].times), len(inputs))))
    memory = dict.fromkeys(("eapg-matrix", "galerkin"), np.zeros((1, 3, 3)))
    return ModelFamily(operators, memory, runs, outputs, "eapg-matrix", calibration=calibration)
