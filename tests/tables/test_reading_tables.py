"""Tables as people, spreadsheets, loggers and both forks write them, against the numbers that went in."""

import gzip
import os
from dataclasses import replace

import numpy as np
import pytest
from support.flows import write_text

from foamrom import FoamromError
from foamrom.model.inputs import Input
from foamrom.openfoam.case.post_processing import (
    function_object_columns,
    join_restart_folders,
    read_force_table,
    read_signals,
)
from foamrom.openfoam.case.value_tables import read_columns
from foamrom.workflow.postprocessing.scenario import read_inputs


def an_input(unit="m/s", name="jets", **more):
    return Input(name, "jets", "U", unit, 0.0, -1.0, 1.0, **more)


def written(folder, text, name="table.csv"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def signals(path):
    return {column.label: (column.times.tolist(), column.in_unit("").tolist()) for column in read_signals(path)[0]}


@pytest.mark.parametrize(
    "text",
    [
        "time,jets\n2,0\n2.5,1250.5",
        "2 0\n2.5 1250.5\n",
        "# a ramp that I typed\n2 0  # shut\n2.5 1250.5\n",
        "# time jets\n2 0\n# time to open\n2.5 1250.5\n",
        "time\t\tjets\n2\t\t0\n2.5\t1250.5\n",
        "FoamFile { format ascii; }\n2\n( // a ramp\n(2 0)\n(2.5 1250.5)\n)\n",
        "((2 (0 0 0)) (2.5 (0 1250.5 0)))",
        ",time,jets\n0,2,0\n1,2.5,1250.5\n",
        "jets,time\r0,2\r1250.5,2.5\r",
        "time (sec),JETS\n2,0\n2.5,1250.5\n",
        "time,jets,remark\n2,0\n2.5,1250.5,wide open\n",
        'time,jets（m/s）,remark\n2,0,"shut,\nfor now"\n2.5,1250.5,open\0\0',
        "state,time,jets\nshut,2,0\nopen,2.5,1250.5\n",
        "sep=;\r\nZeit [s];jets [m/s];\r\n2;0;\r\n2,5;1.250,5;\r\n;;\r\n",
        "time jets\n2 0\n2,5 1250,5\n",
        '"time","jets"\n"2","0"\n"2.5","1,250.5"\n',
        "time;jets\n2;0\n2,5;1\xa0250,5\n".encode("cp1252"),
        "time\tjets\n2\t0\n2.5\t1250.5\n".encode("utf-16"),
        gzip.compress(b"time,jets\n2,0\n2.5,1250.5\n", mtime=0),
        "```\n| time | jets |\n|---|---|\n| 2 | 0 |\n| 2.5 | 1250.5 |\n```\n",
        "Time series of rig 3\nGain,1,1\n\nSample,Time,jets,T\n,ms,mm/s,K\n1,2000,0,293\n2,2500,1250500,294\n",
        "Gain,1,1\n# velocity\ntime,jets\n2,0\n2.5,1250.5\n",
        "Gain,1\ntime,jets\n2,0\n2.5,1250.5\n",
        '"DAY","RECORD","tMs","jets"\n"TS","RN","ms","m/s"\n"","","Smp","Avg"\n1,0,2000,0\n1,1,2500,1250.5',
        "Date,Time,Elapsed Time (ms),jets\n2024-05-01,12:00:02,2000,0\n2024-05-01,12:00:02.5,2500,1250.5\n",
        "time_ms,jets_km_h\n2000,0\n2500,4501.8\n",
        "millis,jets in cm/s\n2000,0\n2500,125050\n",
        "t/ms,jets / m s⁻¹\n2000,0\n2500,1250.5\n",
        "# TIME [MS] JETS [KM/H]\n2000 0\n2500 4501.8\n",
        "x,jets\nms,km/h\n2000,0\n2500,4501.8\n",
        "ms,km/h\ntime,jets\n2000,0\n2500,4501.8\n",
        "# time jets\n# [ms] [km/h]\n2000 0\n2500 4501.8\n",
        "time,jets\n2,0\ntime,jets\n2.5,1250.5\n",
    ],
)
def test_each_spelling_gives_the_same_input(tmp_path, text):
    times, values = read_inputs(written(tmp_path, text), [an_input()])
    np.testing.assert_allclose([times, values[:, 0]], [[2, 2.5], [0, 1250.5]], rtol=1e-13)


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [
        ("rpm", "rad/s", np.pi / 30),
        ("°/s", "rad/s", np.pi / 180),
        ("L/min", "m³/s", 1 / 60000),
        ("m3/h", "m³/s", 1 / 3600),
        ("g/s", "kg/s", 1e-3),
        ("kg/s", "m³/s", 1 / 800),
        ("kPa", "m²/s²", 1.25),
        ("mPa", "m²/s²", 1.25e-6),
        ("mph", "m/s", 1609.344 / 3600),
        ("°C/mm", "K/m", 1000),
        ("kW/m2", "W/m²", 1000),
        ("mW", "W", 1e-3),
    ],
)
def test_units_are_converted(tmp_path, unit, wanted, factor):
    path = written(tmp_path, f"# rho : 800\ntime,jets [{unit}]\n0,1\n1,2\n")
    np.testing.assert_allclose(read_inputs(path, [an_input(wanted)])[1][:, 0], [factor, 2 * factor])


@pytest.mark.parametrize(
    "text",
    [
        "time,wall_T [K]\n0,273.15\n1,373.15",
        "time,wall_T [°C]\n0,0\n1,100",
        "time,wall_T (deg. C)\n0,0\n1,100",
        "time,wall_T_degC\n0,0\n1,100",
        "time,wall_T in Celsius\n0,0\n1,100",
        "time,wall_T\ns,℃\n0,0\n1,100",
        "time,wall_T\ns,C\n0,0\n1,100",
        "time,wall_T [ºF]\n0,32\n1,212",
    ],
)
def test_temperatures_get_the_zero_of_their_scale(tmp_path, text):
    values = read_inputs(written(tmp_path, text), [replace(an_input("K", "wall_T"), reference=320.0)])[1]
    np.testing.assert_allclose(values[:, 0], [273.15, 373.15])


def test_degrees_are_not_turned_into_kelvin_for_a_case_that_counts_in_degrees(tmp_path):
    (column,) = read_columns(written(tmp_path, "time,wall_T\ns,degC\n0,20\n1,30"))
    assert column.in_unit("K", usual=290)[0] == 293.15
    with pytest.raises(FoamromError, match="temperatures are about 25"):
        column.in_unit("K", usual=25)


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("time,jets [rpm]\n0,1\n1,2", "m/s", "is in rpm. That is another quantity: give it in m/s"),
        ("time,jets\ns,furlongs\n0,1\n1,2", "m/s", "is in furlongs. Give it in m/s"),
        ("time,jets (kPa)\n0,1\n1,2", "m²/s²", "density"),
        ("time,jets_Hz\n0,1\n1,2", "rad/s", "turns or radians"),
        ("time_ms,jets\ns,m/s\n0,1\n1,2", "m/s", "both in ms and in s"),
        ("time,jets [K]\ns,°C\n0,1\n1,2", "K", "both in K and in °C"),
        ("time_ticks,jets\n0,1\n1,2", "m/s", "is in ticks"),
        ("time,jets\n0,1\n12:00:01,2", "m/s", "line 3: '12:00:01' is no plain number. Give the times in seconds"),
        ("Time unit: ms\ntime,jets\n0,1\n1,2", "m/s", "says 'Time unit: ms'"),
        ("Sample,jets\n0,1\n1,2", "m/s", "'Sample' is no time"),
        (",jets\n0,1\n1,2", "m/s", "is no time"),
        ("time,a,time,jets\n0,1,0,1\n1,2,2,2", "m/s", "two times"),
        ("time,jets,jets\n0,1,1\n1,2,3", "m/s", "several columns 'jets'"),
        ("time,inlet\n0,1\n1,2", "m/s", "no column 'jets'"),
        ("time;jets\n0;1\n1;1,250", "m/s", "line 3: '1,250' may be 1.25 or 1250"),
        ("time;jets\n0,5;1\n1;1.250", "m/s", "line 3: '1.250' may be 1.25 or 1250"),
        ("time,jets\n0,1\n1,1,5", "m/s", "line 3: has 3 cells"),
        ("time a jets\n0 1 1\n1 2", "m/s", "line 3: has 2 cells"),
        ("time,jets\n#VALUE!,1\n1,2\n2,2", "m/s", "line 2: '#VALUE!'"),
        ("time,jets\nn/a,1\n1,2\n2,2", "m/s", "line 2: has a gap"),
        ("time,jets\n0,1\n1,\n2,2", "m/s", "line 3: has a gap"),
        ("time,jets\n0,1\n1,inf", "m/s", "line 3: 'inf'"),
        ("time,jets\n0,0\n1,0\n1,5\n2,5", "m/s", "the time 1 follows 1"),
        ("time,jets\n", "m/s", "two or more rows"),
        ("PK\3\4\x14\0\0\0\10", "m/s", "Save the table as CSV"),
        ("((0 (0 0 1)) (1 (0 0 2)))", "rad/s", "does not name its columns"),
    ],
)
def test_what_is_in_doubt_is_refused_by_name(tmp_path, text, unit, message):
    with pytest.raises(FoamromError, match=message):
        read_inputs(written(tmp_path, text), [an_input(unit)])


def test_a_table_of_vectors_must_follow_the_inputs_directions(tmp_path):
    path = written(tmp_path, "((0 (1 0 0)) (1 (1.3 -0.4 0)))")
    slanted = an_input(direction=[-0.6, 0.8, 0.0], offset=[1.0, 0.0, 0.0])
    np.testing.assert_allclose(read_inputs(path, [slanted])[1], [[0], [-0.5]], atol=1e-12)
    pair = [an_input(name=f"jets_{k}", direction=np.eye(3)[k].tolist(), offset=[0.0] * 3) for k in (0, 1)]
    np.testing.assert_allclose(read_inputs(path, pair)[1], [[1, 0], [1.3, -0.4]])
    with pytest.raises(FoamromError, match=r"velocity \(1.3 -0.4 0\), as it was trained on changes along \(1 0 0\)"):
        read_inputs(path, pair[:1])


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("# Force\n# Time total_x total_y total_z pressure_x pressure_y pressure_z", "8 6 0 7 5 0"),
        ("# Force  \n#\n# Time \t(total_x total_y total_z)\t(pressure_x pressure_y pressure_z)", "(8 6 0)\t(7 5 0)"),
        ("# Forces\n# Time forces(pressure viscous) moments(pressure viscous)", "((7 5 0) (1 1 0)) ((0 0 3) (0 0 4))"),
        ("# Forces\n# Time CofR forces(pressure viscous porous) moments(pressure viscous porous)",
         "(9 9 9) ((6 5 0) (1 1 0) (1 0 0)) ((0 0 3) (0 0 4) (0 0 0))"),
        ("# Time\tforces(pressure, viscous) moment(pressure, viscous)", "(((7 5 0) (1 1 0)) ((0 0 3) (0 0 4)))"),
        ("# Time\tforces(pressure, viscous) moment(pressure, viscous)\tlocal forces(pressure, viscous)",
         "((7 5 0),(1 1 0)) ((0 0 3),(0 0 4)) ((5 7 0),(1 1 0))"),
    ],
)  # fmt: skip
def test_the_force_files_of_both_forks_give_the_total_over_density(tmp_path, head, row):
    write_text(tmp_path / "system/controlDict", "functions { hull { type forces; patches (body); rhoInf 2; } }")
    path = written(tmp_path, f"{head}\n1 {row}\n2 {row}\n3 {row[:9]}", "postProcessing/hull/0/forces.dat")
    assert signals(path) == {"Fx": ([1, 2], [4, 4]), "Fy": ([1, 2], [3, 3]), "Fz": ([1, 2], [0, 0])}


@pytest.mark.parametrize(
    "head",
    [
        "# Probe 0 (512002.1 1 0)\n# Probe 1 (512001.7 1 0)\n#  Probe 0 1\n#  Time",
        "# Probe 0 (512002.1 1 0)\n# Probe 1 (9 9 9)  # Not Found\n# Probe 2 (512001.7 1 0)\n# Time 0 2",
        "#   x  512002.1  512001.7\n#   y  1  1\n#   z  0  0\n#   Time",
        "time,p(512002.1 1 0),p (512001.7, 1, 0)",
    ],
)
def test_the_heads_of_probes_give_their_places(tmp_path, head):
    rows = "1 3 4\n2 5 6\n" if head[0] == "#" else "1,3,4\n2,5,6\n"
    expected = {"p(512002.1 1 0)": ([1, 2], [3, 5]), "p(512001.7 1 0)": ([1, 2], [4, 6])}
    assert signals(written(tmp_path, f"{head}\n{rows}", "p")) == expected


def test_the_case_gives_the_digits_that_a_head_lacks(tmp_path):
    write_text(tmp_path / "system/controlDict", "functions { taps { probeLocations ((512002.1 1 0) (7 1 0)); } }")
    path = written(tmp_path, "# Probe 0 (512002 1 0)\n# Probe 1 (7 1 0)\n# Time\n1 3 4\n", "postProcessing/taps/0/p")
    assert list(signals(path)) == ["p(512002.1 1 0)", "p(7 1 0)"]


@pytest.mark.parametrize(("step", "tolerance"), [(0.1, 0.005), (0.3, 0.03), (0.07, 0.01)])
def test_times_with_too_few_digits_are_spread(tmp_path, step, tolerance):
    times = 100000 + np.cumsum(np.full(300, step))
    rows = "".join(f"{time:.6g} {k}\n" for k, time in enumerate(times))
    ((ours, values),) = signals(written(tmp_path, f"# Probe 0 (0 0 0)\n# Time\n{rows}", "100000/p")).values()
    assert values == list(range(300)) and np.abs(ours - times).max() < tolerance


def test_a_row_that_a_restart_repeats_counts_once(tmp_path):
    rows = "".join(f"{k / 10} {k + 0.001}\n" * (k % 3 == 0) + f"{k / 10} {k}\n" for k in range(20))
    assert signals(written(tmp_path, "# Time Cd\n" + rows)) == {"Cd": ([k / 10 for k in range(20)], list(range(20)))}


def coefficients(times, value):
    return "# Force coefficients\n# Time Cm Cd Cl\n" + "".join(f"{time} 0 {value} 0\n" for time in times)


def test_a_later_run_replaces_just_the_times_that_it_covers(tmp_path):
    runs = {
        "3/forceCoeffs.dat": range(4, 9),
        "0/forceCoeffs.dat": range(1, 6),
        "0/forceCoeffs_0.dat": [1, 2],
        "8/a": [],
    }
    for number, (name, times) in enumerate(runs.items()):
        os.utime(written(tmp_path / "postProcessing/loads", coefficients(times, number), name), (number, number))
    table = read_force_table(tmp_path, "loads")
    assert table["Time"].tolist() == list(range(1, 9)) and table["Cd"].tolist() == [2, 2, 1, 1, 1, 0, 0, 0]
    # A copy has lost its dates.
    for name in runs:
        os.utime(tmp_path / "postProcessing/loads" / name, (0, 0))
    assert read_force_table(tmp_path, "loads")["Cd"].tolist() == [2, 2, 1, 0, 0, 0, 0, 0]


def test_the_folders_of_restarts_become_one(tmp_path):
    for start, times in {"0": [0, 1, 2], "2": [2, 3], "3": [], "10": [10, 11]}.items():
        written(tmp_path / "loads" / start, coefficients(times, start), "forceCoeffs.dat")
        written(tmp_path / "cuts" / start, "# vtk DataFile\n1 2 3\n", "plane.vtk")
    written(tmp_path, coefficients([11, 12], 7), "loads/10/forceCoeffs_10.dat")
    written(tmp_path, "", "loads/12/forceCoeffs.dat")
    for _ in range(2):
        join_restart_folders(tmp_path)
        (table,) = tmp_path.glob("loads/*/*")
        assert np.loadtxt(table)[:, [0, 2]].tolist() == [[0, 0], [1, 0], [2, 2], [3, 2], [10, 10], [11, 7], [12, 7]]
    assert len(list(tmp_path.glob("cuts/*/plane.vtk"))) == 4


def test_the_values_of_a_surface_are_named_with_their_components(tmp_path):
    text = "# Region type : patch inlet\n# Time \tsum(phi)\tareaAverage(U)\n1\t-2e+00\t(3 4 5)\n2\t-2e+00\t(3 4 5"
    written(tmp_path, text, "postProcessing/flow/0/surfaceFieldValue.dat")
    values = {name: column.values.tolist() for name, column in function_object_columns(tmp_path, "flow").items()}
    assert values == {"sum(phi)": [-2], "areaAverage(U)x": [3], "areaAverage(U)y": [4], "areaAverage(U)z": [5]}


def test_stray_files_are_passed_over_and_damaged_ones_are_told(tmp_path):
    written(tmp_path, coefficients([1, 2], 7), "0/coefficient.dat")
    written(tmp_path, "# Drag coefficient bins\n# bins : 1\n# Time 0:total\n1 2\n", "0/CdBin.dat")
    written(tmp_path, coefficients([], 7), "2/coefficient.dat")
    written(tmp_path, b"\0\0\0\1", ".DS_Store")
    written(tmp_path, "Ask Kim about these.\n", "README")
    assert list(signals(tmp_path)) == ["Cm", "Cd", "Cl"] and not read_signals(tmp_path)[1]
    written(tmp_path, coefficients([4, 3], 7), "3/coefficient.dat")
    (warning,) = read_signals(tmp_path)[1]
    assert "3/coefficient.dat: the time 3 follows 4" in warning
