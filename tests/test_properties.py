"""Properties that hold for any input."""

import warnings

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import cost, objective

from torch_lpball import backend, project

SHAPES = {
    "gaussian": lambda y: y,
    "heavy tails": lambda y: y / y.flip(1).abs() ** 2,
    "mostly zeros": lambda y: y * (y.abs() > 1.2),
    "clustered": lambda y: y.sign() + 1e-4 * y,
}


@st.composite
def problems(draw, exponents=None, plain=False):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**30)))
    n = draw(st.sampled_from([1, 2, 3, 8, 40, 700]))
    y = torch.randn(4, n, dtype=torch.float64, generator=generator)
    y = SHAPES[draw(st.sampled_from(list(SHAPES)))](y)
    p = draw(
        st.floats(0.02, 0.99) | st.sampled_from([0, 1, 2.5]) if exponents is None else exponents
    )
    weight, image, share = torch.rand(3, 4, n, dtype=torch.float64, generator=generator)
    options = {}
    if not plain and draw(st.booleans()):
        options["weight"] = weight * (weight > 0.1)
    if not plain and draw(st.booleans()):
        options |= {"lower": -image, "upper": 1 - image}
    return y, p, 1.1 * share[:, 0] ** 2 * cost(y, p, options.get("weight", 1)), options


@given(problems(), st.sampled_from([torch.bfloat16, torch.float32, torch.float64]), st.booleans())
def test_in_the_ball_and_idempotent(problem, dtype, compiled):
    y, p, gamma, options = problem
    with backend("auto" if compiled else "torch"):
        x = project(y.to(dtype), p, gamma, **options)
    assert (cost(x, p, options.get("weight", 1)) <= gamma * (1 + 1e-12)).all()
    assert ((options.get("lower", x) <= x) & (x <= options.get("upper", x))).all()
    assert torch.equal(project(x, p, gamma, **options), x)


@given(problems(), st.floats(1e-3, 1e3))
def test_equivariant_under_signs_permutations_and_scale(problem, scale):
    y, p, gamma, options = problem
    order = torch.arange(y.shape[1]).roll(1).flip(0)
    moved = {name: value[:, order] for name, value in options.items()}
    if "lower" in moved:
        moved |= {"lower": -scale * moved["upper"], "upper": -scale * moved["lower"]}
    x = project(-scale * y[:, order], p, scale**p * gamma, **moved) / -scale
    torch.testing.assert_close(x, project(y, p, gamma, **options)[:, order], rtol=1e-6, atol=1e-6)


@given(problems())
def test_a_batch_equals_its_rows(problem):
    y, p, gamma, options = problem
    rows = [project(y[i], p, gamma[i], **{k: v[i] for k, v in options.items()}) for i in range(4)]
    torch.testing.assert_close(project(y, p, gamma, **options), torch.stack(rows))


@settings(max_examples=100)
@given(problems(plain=True) | problems(st.sampled_from([1, 2.5])))
def test_the_back_ends_agree(problem):
    y, p, gamma, options = problem
    with backend("torch"):
        in_torch = project(y, p, gamma, **options)
    compiled = project(y, p, gamma, **options)
    torch.testing.assert_close(
        objective(compiled, y), objective(in_torch, y), rtol=1e-9, atol=1e-14
    )


def test_the_back_ends_agree_on_the_rare_exchanges_of_a_tight_box():
    y, image = torch.randn(100, 16).double() * 1.5, torch.rand(100, 16).double()
    arguments = {"p": 0.5, "gamma": 2 + 4 * image[:, 0], "lower": -image, "upper": 1 - image}
    arguments["exact"] = True  # The two defaults search in different ways.
    with backend("torch"):
        in_torch = project(y, **arguments)
    torch.testing.assert_close(project(y, **arguments), in_torch)


@settings(max_examples=20)
@given(problems(st.floats(0.2, 0.95), plain=True))
def test_never_worse_than_the_papers_start(problem):
    y, p, gamma, _ = problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Converged or not, its result is a feasible rival.
        rival = project(y.float(), p, gamma, init="paper")
    y = y.float().double()
    assert (objective(project(y, p, gamma), y) <= objective(rival, y) * (1 + 1e-10)).all()
