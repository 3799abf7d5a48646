"""`astra-mars check`. On the stand-in, it is also the test that a GPU's images match the CPU's."""

import re

import astra
import pytest
from cuda_stand_in import StandIn

from astra_mars import cli, selftest
from astra_mars.runtime.device import Device


def check(capsys, *flags):
    status = cli.main(["check", "--size", "32", "--threads", "1", *flags])
    return status, capsys.readouterr().out


def only(monkeypatch, *names):
    def some(*arguments):
        return {name: t for name, t in selftest.all_checks(*arguments).items() if name in names}

    monkeypatch.setattr("astra_mars.cli.check.all_checks", some)


def test_on_the_cpu_it_passes_and_says_that_no_gpu_was_checked(monkeypatch, capsys):
    monkeypatch.setattr(selftest, "BEAMS", ["parallel"])  # the next test has the others
    status, report = check(capsys, "--device", "cpu")
    assert status == 0 and "FAILED" not in report and "The GPU was not checked" in report
    assert astra.__version__ in report and "GPU, " not in report


def test_a_gpu_is_within_12_percent_of_the_cpu_for_every_beam_and_fineness(monkeypatch, capsys):
    StandIn(monkeypatch, cupy=False)
    status, report = check(capsys)
    assert status == 0 and "CuPy is not usable" in report, report
    ratios = re.findall(r"^GPU, \S+ x[124] +MARS: error / CPU's +(\S+)", report, re.MULTILINE)
    assert len(ratios) == 12 and max(map(float, ratios)) <= 1.12


def test_a_gpu_that_is_wrong_or_silent_fails_it(monkeypatch, capsys):
    stand_in = StandIn(monkeypatch, cupy=False)
    only(monkeypatch, "GPU, parallel x1", "GPU, threads")
    forward = astra.projector.direct_FP

    def too_strong(projector, image, *, out):
        forward(projector, image, out=out)
        out *= 1.05 if astra.projector.is_cuda(projector) else 1

    monkeypatch.setattr(astra.projector, "direct_FP", too_strong)
    status, report = check(capsys)
    assert status == 1 and re.search(r"MARS: error / CPU's.*FAILED", report)
    stand_in.broken = True
    status, report = check(capsys)
    assert status == 1 and re.search(r"GPU, threads +FAILED with GpuError", report)


@pytest.mark.filterwarnings("error:.*on the CPU, which is slower")
def test_the_check_of_memory_passes_with_cupy(monkeypatch):
    StandIn(monkeypatch, cupy=True)
    figures = list(selftest.all_checks(Device.find("cuda"), 32, {"iterations": 3})["GPU, memory"]())
    assert len(figures) == 2 and all(figure.passed for figure in figures)
