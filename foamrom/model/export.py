"""A model for use without foamrom: as C source, or as tensors for MATLAB."""

import re
from pathlib import Path
from string import Template

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import kronecker_form, monomial_count
from foamrom.model.rom import Model

_SOURCE = Template("""\
/* The reduced order model "$name", exported by foamrom. C99, no dependencies.
 *
 *     double a[FOAMROM_MODES];
 *     foamrom_reset(a);                    the state at FOAMROM_START_TIME
 *     foamrom_step(a, FOAMROM_STEP);       advance it; any smaller step will do
 *     foamrom_outputs(a, y);               y[k] is the value of foamrom_output_names[k]
 *
 * Compile this file on its own, or include it in one of yours. To get only the declarations, define
 * FOAMROM_DECLARATIONS_ONLY before you include it. The functions keep no state and use no heap.
 */

#define FOAMROM_MODES $modes
#define FOAMROM_OUTPUTS $output_count
#define FOAMROM_NU $nu
#define FOAMROM_START_TIME ($start_time)
#define FOAMROM_STEP $step

extern const double foamrom_initial_state[FOAMROM_MODES];
extern const char *const foamrom_output_names[FOAMROM_OUTPUTS + 1]; /* ends with a null pointer */

void foamrom_reset(double *a);
void foamrom_rhs(const double *a, double *dadt);
void foamrom_step(double *a, double dt); /* one classical Runge-Kutta step */
void foamrom_outputs(const double *a, double *y);

#ifndef FOAMROM_DECLARATIONS_ONLY

const double foamrom_initial_state[FOAMROM_MODES] = {
$initial_state
};

const char *const foamrom_output_names[FOAMROM_OUTPUTS + 1] = {$output_names};

/* For each product b[i] b[j] b[k] with i <= j <= k and b = (1, a): its coefficient in every value. */
static const double foamrom_rhs_table[] = {
$rhs_table
};

static const double foamrom_output_table[] = {
$output_table
};

/* Since b[0] = 1, the products with i = 0 are those of a quadratic polynomial. */
static void foamrom_evaluate(const double *table, int cubic, int count, const double *a, double *values)
{
    double b[FOAMROM_MODES + 1];
    b[0] = 1.0;
    for (int i = 0; i < FOAMROM_MODES; ++i) b[i + 1] = a[i];
    for (int n = 0; n < count; ++n) values[n] = 0.0;
    for (int i = 0; i <= (cubic ? FOAMROM_MODES : 0); ++i)
        for (int j = i; j <= FOAMROM_MODES; ++j)
            for (int k = j; k <= FOAMROM_MODES; ++k) {
                const double product = b[i] * b[j] * b[k];
                for (int n = 0; n < count; ++n) values[n] += product * *table++;
            }
}

void foamrom_reset(double *a)
{
    for (int i = 0; i < FOAMROM_MODES; ++i) a[i] = foamrom_initial_state[i];
}

void foamrom_rhs(const double *a, double *dadt)
{
    foamrom_evaluate(foamrom_rhs_table, $cubic, FOAMROM_MODES, a, dadt);
}

void foamrom_step(double *a, double dt)
{
    static const double node[4] = {0.0, 0.5, 0.5, 1.0}, weight[4] = {1.0, 2.0, 2.0, 1.0};
    double stage[FOAMROM_MODES], slope[FOAMROM_MODES] = {0.0}, sum[FOAMROM_MODES] = {0.0};
    for (int s = 0; s < 4; ++s) {
        for (int i = 0; i < FOAMROM_MODES; ++i) stage[i] = a[i] + dt * node[s] * slope[i];
        foamrom_rhs(stage, slope);
        for (int i = 0; i < FOAMROM_MODES; ++i) sum[i] += weight[s] * slope[i];
    }
    for (int i = 0; i < FOAMROM_MODES; ++i) a[i] += dt / 6.0 * sum[i];
}

void foamrom_outputs(const double *a, double *y)
{
    foamrom_evaluate(foamrom_output_table, 0, FOAMROM_OUTPUTS, a, y);
}

#endif
""")


def export_c(model: Model, path: str | Path) -> None:
    """Write one C99 file with the right-hand side, a step function, the outputs and the initial state."""
    names = model.output_map.names
    source = _SOURCE.substitute(
        name=_plain(model.name),
        modes=model.modes,
        output_count=len(names),
        nu=repr(float(model.nu)),
        start_time=repr(float(model.start_time)),
        step=f"{0.2 * model.time_scale:.1e}",
        initial_state=_table(model.initial_state),
        output_names="".join(f'"{_plain(name)}", ' for name in names) + "0",
        rhs_table=_table(model.coefficients.T),
        output_table=_table(
            model.output_map.polynomial.at(model.parameters).T if names else np.zeros(1)
        ),  # C has no empty array.
        cubic=int(model.coefficients.shape[1] > monomial_count(model.modes, 2)),
    )
    Path(path).write_text(source, encoding="ascii")


def _table(values: Floats) -> str:
    numbers = [f"{value!r}," for value in values.ravel().tolist()]
    return "\n".join("    " + " ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))


def _plain(name: str) -> str:
    """The name without whatever could end a C string or comment."""
    return re.sub(r"[^A-Za-z0-9_.:()-]", "_", name)


def export_mat(model: Model, path: str | Path) -> None:
    """Write da/dt = C + L*a + Q*kron(a, a) + K*kron(a, kron(a, a)) and y = Cy + Ly*a + Qy*kron(a, a)."""
    from scipy.io import savemat

    names = model.output_map.names
    variables: dict[str, object] = dict(zip("CLQK", model.tensors(), strict=True))
    if names:
        tensors = kronecker_form(model.output_map.polynomial.at(model.parameters), model.modes, 2)
        variables |= dict(zip(("Cy", "Ly", "Qy"), tensors, strict=True))
        variables["outputs"] = np.array(names, dtype=object)
    variables |= {
        "T": model.memory_length,
        "a0": model.initial_state,
        "t0": float(model.start_time),
        "nu": float(model.nu),
        "period": model.period or np.nan,
        "name": model.name,
    }
    with Path(path).open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=True)
