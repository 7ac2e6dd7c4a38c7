import re

import numpy as np
import pytest
from PIL import Image
from skimage import data


def figures(pattern, printed):
    return [float(figure) for figure in re.findall(pattern, printed)]


@pytest.mark.parametrize(
    ("name", "methods"), [("dictionary_learning", 2), ("wavelet_denoising", 4)]
)
def test_every_denoiser_improves_on_the_noisy_image(run_program, tmp_path, name, methods):
    noisy, *denoised = figures(r"([\d.]+) dB", run_program(f"examples/{name}.py", "--quick"))
    assert len(denoised) == methods and min(denoised) > noisy + 2
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize(("name", "gain"), [("inpainting", 10), ("fourier_reconstruction", 1)])
def test_what_is_missing_is_filled_in(run_program, tmp_path, name, gain):
    damaged, _, ours = figures(r"([\d.]+) dB", run_program(f"examples/{name}.py", "--quick"))
    assert ours > damaged + gain
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_speed_benchmark(run_program):
    rows = run_program("benchmarks/coding_speed.py", "--quick").splitlines()
    ours, theirs = [float(row.split("|")[-2]) for row in rows if "float64" in row][:2]
    assert 0 < ours < theirs


def test_the_autoencoder_learns_gamma_and_lowers_its_error(run_program):
    printed = run_program("examples/sparse_autoencoder.py", "--quick")
    errors, gammas = figures(r"error ([\d.]+)", printed), figures(r"gamma ([\d.]+)", printed)
    assert errors[1] < 0.8 * errors[0] and gammas[1] < gammas[0]


def test_photographs_load_alike_however_they_were_saved(tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "examples")
    from _pictures import load_photograph, photograph_parser

    grey = data.camera()[::16, ::11].copy()
    grey[0, 0] = 255
    turned = Image.Exif()
    turned[0x0112] = 6  # The orientation tag of a camera held upright.
    Image.fromarray(np.rot90(grey)).save(tmp_path / "turned.png", exif=turned)
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(np.dstack([0 * grey, 255 - grey])).save(tmp_path / "transparent.png")
    Image.fromarray(grey).convert("CMYK").save(tmp_path / "print.jpg", quality=100)
    for path in tmp_path.iterdir():
        options = photograph_parser("", "out.png").parse_args([str(path)])
        assert load_photograph(options) == pytest.approx(grey / 255, abs=0.01), path.name


def test_the_users_image_is_denoised_and_never_overwritten(run_program, tmp_path):
    program = "examples/dictionary_learning.py"
    Image.fromarray(data.astronaut()[:370:10, :450:10]).save(tmp_path / "mine.png")
    noisy, ours, _ = figures(r"([\d.]+) dB", run_program(program, "mine.png", "--quick"))
    assert ours > noisy
    with pytest.raises(SystemExit, match="would overwrite"):
        run_program(program, "mine.png", "--output", "mine.png")
    with pytest.raises(SystemExit, match=r"cannot read missing\.png"):
        run_program(program, "missing.png")


def test_recovery_benchmark(run_program, tmp_path):
    printed = run_program("benchmarks/coding_recovery.py", "--quick")
    assert figures(r": (\d+)", printed) == [2, 2, 2, 2, 2]
    assert (tmp_path / "coding_recovery.png").exists()


def test_dictionary_benchmark(run_program):
    program = "benchmarks/coding_dictionary.py"
    assert len(figures(r"\[(\d+)\]", run_program(program, "planted", "--quick"))) == 3
    printed = run_program(program, "patches", "--quick", "--algorithms", "cd", "--alphas", 0.3)
    errors = figures(r"(?:OMP|coder) ([\d.]+)", printed)
    assert len(errors) == 4 and all(0 < error < 1 for error in errors)
