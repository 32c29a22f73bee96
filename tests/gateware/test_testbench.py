"""The testbench itself: its runner's verdicts, its options, and the trace of `make waves`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import pywellen

from deepstamp.errors import InputError
from deepstamp_sim.testbench import BIT, TICK, BenchFailed, ChainBench, at
from deepstamp_sim.testbench.__main__ import main
from deepstamp_sim.testbench.runner import BenchModule, run_on
from deepstamp_sim.testbench.short_second import COARSE
from deepstamp_sim.testbench.simulators import Build

ROOT = Path(__file__).parents[2]
INVERTER = "module inverter(input i, output o); assign o = ~i; endmodule"
TESTS = """
import os

import cocotb
from cocotb.triggers import Timer

from deepstamp_sim.signals import Serial
from deepstamp_sim.testbench.monitors import SerialMonitor
from deepstamp_sim.testbench.pins import Pins

@cocotb.test()
async def inverts(dut):
    dut.i.value = 0
    await Timer(1, "ns")
    assert dut.o.value == 1, "it does not invert"

@cocotb.test()
async def inverts_a_serial_line_that_is_heard_as_it_comes(dut):
    pins = Pins(dut, zero=0)
    dut.i.value = 0
    await pins.until(5000)
    pins.drive("i", Serial.paced(b"\\x00\\xa5", [2], [10_000], 1e9).trace().inverted())
    heard = SerialMonitor(pins, "o", 1e9).listen()
    assert [await anext(heard), await anext(heard), pins.now()] == [0x00, 0xA5, 29_500]
    await pins.until(40_000)
    dut.i.value = 1  # a break
    assert await anext(heard) is None

@cocotb.test()
async def skips_itself(dut):
    import pytest
    pytest.skip("not today")

@cocotb.test()
async def stops_the_simulator(dut):
    os._exit(0)
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.setenv("COCOTB_TEST_FILTER", "nothing")  # the runner's arguments must win
    (tmp_path / "inverter_tests.py").write_text(TESTS)
    return BenchModule.load(tmp_path / "inverter_tests.py")


def test_a_build_is_reused_until_its_verilog_changes(module, tmp_path, capsys):
    verilog = f"{INVERTER} // {tmp_path} {os.getpid()}"  # that no earlier run has left in the cache
    build = Build(verilog=verilog, top="inverter")
    assert len(run_on(build, module, test="invert")) == 2
    assert "Compiling" in capsys.readouterr().err
    assert Build(verilog=verilog, top="inverter").program() == build.program()
    assert "Compiling" not in capsys.readouterr().err

    broken = Build(verilog=verilog.replace("~i", "i"), top="inverter")
    with pytest.raises(BenchFailed, match=r"^inverter_tests\.inverts: failure: it does not invert$"):
        run_on(broken, module, test="inverts")
    build.program().unlink()
    broken.program().unlink()


@pytest.mark.parametrize(("test", "said"), [("skips_itself", "skipped"), ("stops_the", "it did not run")])
def test_a_test_that_does_not_run_is_a_failure(module, test, said):
    with pytest.raises(BenchFailed, match=said):
        run_on(Build(verilog=INVERTER, top="inverter"), module, test=test)


def test_a_run_of_no_tests_is_refused(module, tmp_path):
    build = Build(verilog=INVERTER, top="inverter")
    with pytest.raises(InputError, match="no test named like 'absent'; it has inverts, "):
        run_on(build, module, test="absent")
    (tmp_path / "empty.py").write_text("async def unmarked(dut): pass\n")
    with pytest.raises(InputError, match="empty has no test"):
        run_on(build, BenchModule.load(tmp_path / "empty.py"))


@pytest.mark.parametrize("waves", [[], ["--waves", "waves"]])
@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--bench", "fibre"], "there is no bench 'fibre'; choose from chain, master, slave"),
        (["--sim", "questa"], "there is no simulator 'questa'; choose from icarus, verilator"),
        (["--bench", "slave", "--test", "end_of_a_week"], "no test of the bench slave has 'end_of_a_week'"),
        (["--test", "("], "no test of any bench has '('"),
    ],
)
def test_a_wrong_option_gets_one_error(options, waves, said, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(options + waves) == 2
    output, error = capsys.readouterr()
    assert error.startswith(f"deepstamp: {said}")
    assert not output
    assert not list(tmp_path.iterdir())


def test_the_manual_shows_the_example_as_it_is():
    assert (ROOT / "examples/stamp_one_edge.py").read_text() in (ROOT / "docs/tasks/testbench.md").read_text()


@pytest.mark.parametrize("simulator", ["icarus", pytest.param("verilator", marks=pytest.mark.soak)])
def test_make_waves_shows_the_pulse_the_start_bit_an_edge_and_its_record(simulator, tmp_path):
    make = ["make", "-f", ROOT / "Makefile", f"VENV={sys.prefix}", "-o", f"{sys.prefix}/.sim"]
    chosen = ["BENCH=chain", "TEST=", f"SIM={simulator}"]
    result = subprocess.run([*make, "waves", *chosen], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    trace = tmp_path / re.search(r"^Trace: +(build/waves/\S+)", result.stdout, re.MULTILINE)[1]
    layout = (
        tmp_path / re.search(r"^Layout: +(build/waves/\S+)", result.stdout, re.MULTILINE)[1]
    ).read_text()
    assert f'[dumpfile] "{trace}"' in layout
    assert trace.stat().st_size < {"icarus": 3e6, "verilator": 60e6}[simulator]

    waveform = pywellen.Waveform(str(trace))
    assert str(waveform.timescale) == "1ps"
    variables = {variable.full_name: variable for variable in waveform.all_vars()}
    assert "facility.slave.now" in variables
    assert not [name for name in variables if re.search(r"\.\\?\$", name)]
    shown = {}
    for name, top_bit in re.findall(r"^\+\{.*\} facility\.(\w+)(?:\[(\d+):0\])?$", layout, re.MULTILINE):
        variable = variables[f"facility.{name}"]
        assert variable.bitwidth == int(top_bit or 0) + 1
        shown[name] = list(variable.signal)
    assert len(shown) == layout.count("+{")

    def edges(name, level):
        return [time for time, value in shown[name] if value == level]

    pulse = edges("pulse", 1)[3]  # the first that is sent as a mark
    assert pulse in edges("link_out0", 1)
    start_bit_ends = min(time for time in edges("link_out0", 0) if time > pulse)
    assert start_bit_ends - pulse == pytest.approx(BIT, rel=0.06)
    arrival = pulse + ChainBench.FIBER_DELAY
    assert arrival in edges("light", 1)
    (edge,) = edges("channel3", 1)
    assert edge - pulse == at(3, 400) - at(3)
    records = {value.to_bytes(33, "big").decode(): time for time, value in shown["record"] if value}
    (record,) = [text for text in records if text.startswith("#@3")]
    assert records[record] > edge
    _, bias, coarse, ticks = record.split()
    assert (int(bias), int(coarse)) == (0, COARSE + 30)
    assert abs(int(ticks) * TICK - (edge - arrival)) < TICK
