"""The habits of real tools and the rules of the FMI standard, on an FMU in C that insists on them."""

import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi3

import nmpc_orc
from nmpc_orc.codegen.compiler import try_compiling
from nmpc_orc.fmu import copies
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import FmuError
from nmpc_orc.fmu.running import controller_instance, plant_instance
from nmpc_orc.fmu.scalars import scalars_of, settings_of
from nmpc_orc.fmu.stepping import FmuKind, stepping_of
from nmpc_orc.fmu.variables import Port, Wiring
from nmpc_orc.loading.controller_files import load_controller

DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="strict" instantiationToken="0">
<ModelExchange modelIdentifier="strict"/>
<CoSimulation modelIdentifier="strict" canHandleVariableCommunicationStepSize="true"/>
<ModelVariables>
  <Float64 name="time" valueReference="0" causality="independent"/>
  <Float64 name="bus.t" valueReference="1" causality="input" start="0" unit="s"><Alias name="time_s"/></Float64>
  <Float64 name="pump_flow_kg_s" valueReference="2" causality="output" variability="discrete" unit="kg/s"/>
  <Float64 name="sample_time_s" valueReference="3" causality="parameter" variability="fixed" start="2"/>
  <Float64 name="fault" valueReference="4" causality="parameter" variability="fixed" start="0"/>
  <Float64 name="table" valueReference="5" causality="parameter" variability="fixed" start="1 2">
    <Dimension valueReference="6"/></Float64>
  <UInt64 name="size" valueReference="6" causality="structuralParameter" variability="fixed" start="2"/>
  <Boolean name="in_control" valueReference="7" causality="input" start="false"/>
  <Float64 name="counts" valueReference="8" variability="discrete"><Dimension start="3"/></Float64>
</ModelVariables><ModelStructure><Output valueReference="2"/></ModelStructure></fmiModelDescription>"""
KINDS = list(FmuKind)


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strict")
    source = Path(__file__).with_name("strict.c").read_text()
    others = [name for name in dir(fmi3.FMU3Slave) if name.startswith("fmi3") and f"{name}(" not in source]
    (folder / "all.c").write_text(source + "".join(f"API int {name}() {{ return OK; }}\n" for name in others))
    library = folder / f"strict{fmpy.sharedLibraryExtension}"
    assert not try_compiling(folder / "all.c", library)
    with zipfile.ZipFile(folder / "strict.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", DESCRIPTION)
        fmu.write(library, f"binaries/{fmpy.platform_tuple}/{library.name}")
    return folder / "strict.fmu"


def started(path, kind=FmuKind.CO_SIMULATION, make=controller_instance, **parameters):
    fmu = Fmu.read(path)
    ports = {name: Port(scalar) for name, scalar in scalars_of(fmu).items()}
    outputs = {"seen": "pump_flow_kg_s", "ticks": "counts[1]", "sum": "counts[3]"}
    wiring = Wiring({"time_s": ports["time_s"]}, {key: ports[name] for key, name in outputs.items()})
    instance = make(fmu, wiring, settings_of(fmu, parameters, path), stepping_of(fmu, kind, None))
    instance.start({"time_s": 0.0})
    return instance


def controller_file(strict, folder, text):
    (path := folder / "strict.toml").write_text(f'type = "{strict.as_posix()}"\n{text}')
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("period_s", [0.1, 0.25, 0.3])
def test_a_sampled_controller_sees_each_sample_once_and_answers_it_at_once(strict, kind, period_s):
    instance = started(strict, kind, sample_time_s=period_s)
    for sample in range(200):
        given = {"time_s": float(sample)}
        instance.advance((sample + 1) * period_s, given, given)
        assert instance.outputs() == {"seen": sample, "ticks": sample + 1, "sum": 3}
    instance.close()


@pytest.mark.parametrize("kind", KINDS)
def test_a_plant_is_read_after_a_tick_that_rounding_moves_off_the_end_of_a_step(strict, kind):
    instance = started(strict, kind, plant_instance, sample_time_s=0.1)
    for step in range(1, 81):
        given = {"time_s": float(step)}
        instance.advance(step * 0.25, given, given)
        assert instance.outputs()["ticks"] == 1 + step * 5 // 2
    instance.close()


def test_the_ticks_of_a_fast_clock_are_not_taken_for_chatter(strict):
    instance = started(strict, FmuKind.MODEL_EXCHANGE, plant_instance, sample_time_s=2e-4)
    instance.advance(0.25, {}, {})
    assert instance.outputs()["ticks"] == 1251
    instance.close()


@pytest.mark.parametrize(
    ("parameters", "total"),
    [({"table": [3, 4.5]}, 7.5), ({"table[2]": 10}, 11), ({"table": [1, 2, 3, 4], "size": 4}, 10)],
)
def test_arrays_are_set_whole_or_by_element_and_sized_in_configuration_mode(strict, parameters, total):
    instance = started(strict, **parameters)
    assert instance.outputs()["sum"] == total
    instance.close()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (1, "stopped: uMax < uMin; The step failed$"),
        (2, "stopped: The tank is empty$"),
        (3, "status 4"),
        (4, "asked to end the simulation$"),
    ],
)
def test_a_failure_is_explained_to_its_own_run_and_followed_by_no_forbidden_call(strict, fault, words):
    failing, other = started(strict, fault=fault), started(strict)
    other.close()
    with pytest.raises(FmuError, match=words):
        failing.advance(2.0, {}, {})
    failing.close()


def test_a_message_in_fmi_2_reaches_its_run_after_another_was_closed(plant_fmu):
    fmu = Fmu.read(plant_fmu)
    wiring = Wiring({"pump_flow_kg_s": Port(scalars_of(fmu)["pump_flow_kg_s"])}, {})
    flooding, other = (plant_instance(fmu, wiring, [], stepping_of(fmu, None, None)) for _ in range(2))
    flooding.start({})
    other.start({})
    other.close()
    del other
    with pytest.raises(FmuError, match=r"asked to end the simulation: \w+"):
        flooding.advance(300.0, *[{"pump_flow_kg_s": 0.06}] * 2)
    flooding.close()


def test_one_copy_serves_instance_after_instance(strict, monkeypatch):
    unpacked, calls = Fmu.unpacked, []
    monkeypatch.setattr(Fmu, "unpacked", lambda fmu: calls.append(fmu) or unpacked(fmu))
    monkeypatch.setattr(copies, "_idle", type(copies._idle)(list))
    for _ in range(5):
        started(strict).close()
    assert len(calls) == 1


def test_a_controller_with_an_alias_an_array_and_a_boolean_watches_30_samples_from_its_own_time_0(
    strict, tmp_path
):
    text = """variables.pump_flow_kg_s = { name = "counts[1]", unit = "g/s" }
        parameters.turbine_speed_rpm = 90000"""
    path = controller_file(strict, tmp_path, text)
    results = nmpc_orc.compare("steady", path, bound=False, overrides={"duration_s": 4})
    rows = results.trajectory(results.runs[0]).to_pandas()
    assert rows.loc[0.0, "pump_flow_kg_s"] == pytest.approx(0.030)
    assert np.all(rows["turbine_speed_rpm"] == 90000) and np.ptp(rows["bypass_valve"]) == 0
    assert any("strict.fmu runs as model exchange" in note for note in results.notes)


def test_parameters_are_listed_by_element_so_that_a_tuned_file_states_each_once(strict, tmp_path):
    spec = load_controller(controller_file(strict, tmp_path, "parameters = { size = 1, table = [5] }"))
    assert spec.parameters == {"fault": 0, "table[1]": 5, "size": 1}
    assert spec.with_values({"table[1]": 6}).parameters["table[1]"] == 6


def test_a_controller_may_set_the_pump_alone(strict):
    assert load_controller(strict).parameters == {"fault": 0, "table[1]": 1, "table[2]": 2, "size": 2}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'variables.pump_flow_kg_s = { unit = "g/s" }',
            "declares 'pump_flow_kg_s' in 'kg/s', but .* says 'g/s'",
        ),
        ('variables.pressure_Pa = { name = "bus.t", unit = "bar" }', "declares 'bus.t' in 's'"),
        ('parameters."bus.t" = 1', "value for 'bus.t', but that input gets the run's time_s"),
        ("parameters.in_control = true", "that input gets the run's in_control"),
        ("parameters.pump_flow_kg_s = 0.03", "the FMU sets pump_flow_kg_s"),
        ('parameters.bypass_valve = "open"', "bypass_valve should be a number"),
        ("parameters.sample_time_s = 1", "belongs above the table"),
        ("parameters.table = [1, 2, 3]", r"array from table\[1\] to table\[2\]"),
        ('kind = "both"', "kind"),
        ('kind = "model-exchange"\nstep_s = 0.1', "step_s is for co-simulation"),
    ],
)
def test_a_file_that_contradicts_the_fmu_or_the_run_is_refused(strict, tmp_path, text, words):
    with pytest.raises(nmpc_orc.InputError, match=words):
        load_controller(controller_file(strict, tmp_path, text))


@pytest.mark.parametrize(
    ("kind", "step_s", "chosen"),
    [(None, None, KINDS[0]), (None, 0.1, FmuKind.CO_SIMULATION), *((kind, None, kind) for kind in KINDS)],
)
def test_model_exchange_is_chosen_unless_the_file_says_otherwise(strict, kind, step_s, chosen):
    assert stepping_of(Fmu.read(strict), kind, step_s).kind is chosen
