import pytest
from emulated import can_emulate


def test_the_picture_of_the_ball(run_program, tmp_path):
    printed = run_program("examples/ball.py")
    assert "[1., 0.]); IRBP from the diagonal stops at tensor([0.2500, 0.2500])" in printed
    assert (tmp_path / "ball.png").stat().st_size > 10_000


def test_the_speed_benchmark_prints_every_table(run_program, tmp_path):
    printed = run_program("benchmarks/speed.py", "--quick")
    assert printed.count("\n|---|") == 10
    assert "| foolbox |" in printed
    assert (tmp_path / "time_against_size.png").exists()


def test_the_benchmark_of_the_nearest_point(run_program):
    printed = run_program("benchmarks/nearest.py", "--quick")
    assert "| `exact=True` | 4 | 4 | 4 | 0 |" in printed
    assert printed.count("| 100.0% |") >= 3


@pytest.mark.skipif(not can_emulate(), reason="this torch cannot set up a device from Python")
def test_the_counts_in_the_docs_are_those_of_the_benchmark(run_program, request):
    page = (request.config.rootpath / "docs" / "devices.md").read_text("utf-8")
    assert run_program("benchmarks/devices.py") in page
