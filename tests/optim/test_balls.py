"""What one step projects onto. Without gradients, a step is the projection alone."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_lpball import backend, constrain, project, prox
from torch_lpball.core.in_place import routes
from torch_lpball.core.in_place import screened as screening


def projected(tensors, *args, **options):
    weights = [nn.Parameter(tensor.clone()) for tensor in tensors]
    optimizer = torch.optim.SGD(weights)
    constrain(optimizer, *args, **options)
    optimizer.step()
    return [weight.detach() for weight in weights]


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def cost(tensor, p):
    return tensor[tensor != 0].double().abs().pow(p).sum().item()


def zeros(tensor):
    return (tensor == 0).double().mean().item()


@pytest.fixture
def tensors():
    return [torch.randn(10, 3, 3, 3), 2 * torch.randn(20, 30)]


def test_known_projection():
    (result,) = projected([torch.tensor([[0.5, -0.45]], dtype=torch.float64)], 0.5, 1.0)
    assert result[0].tolist() == pytest.approx([0.29715637, -0.20691535])


@pytest.mark.parametrize("p", [0, 0.5, 1, 2])
def test_each_scope_is_the_projection_over_its_entries(tensors, p):
    for result, tensor in zip(projected(tensors, p, 9), tensors, strict=True):
        torch.testing.assert_close(result, project(tensor, p, 9, dim=None))
    for result, tensor in zip(projected(tensors, p, 3, scope="row"), tensors, strict=True):
        torch.testing.assert_close(result.flatten(1), project(tensor.flatten(1), p, 3))
    together = flat(projected(tensors, p, 40, scope="global"))
    torch.testing.assert_close(together, project(flat(tensors), p, 40))


@pytest.mark.parametrize("options", [{}, {"scope": "row"}, {"structured": True}])
def test_weights_inside_the_ball_are_untouched(tensors, options):
    for target in ({"gamma": 1e4}, {"gamma": float("inf")}, {"sparsity": 0}):
        assert torch.equal(flat(projected(tensors, 0.5, **target, **options)), flat(tensors))


@given(
    p=st.sampled_from([0, 0.1, 0.5, 0.9, 1]),
    sparsity=st.floats(0.05, 0.95),
    scale=st.sampled_from([1e-8, 1, 1e8]),
    seed=st.integers(0, 99),
)
def test_sparsity_is_the_projection_for_the_gamma_it_chose(p, sparsity, scale, seed):
    tensor = scale * torch.randn(7, 30, generator=torch.Generator().manual_seed(seed)).double()
    (result,) = projected([tensor], p, sparsity=sparsity)
    assert result.count_nonzero() == round(210 * (1 - sparsity))
    nearest = project(tensor, p, cost(result, p), dim=None)
    torch.testing.assert_close(result / scale, nearest / scale, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("p", [0.01, 0.3, 0.7, 0.9, 0.99, 0.9999])
def test_survivors_shrink_as_prox_says_to_working_precision(p, dtype):
    survivors = (1 + torch.logspace(-5, 3, 99)).to(dtype)
    (result,) = projected([nn.functional.pad(survivors, (0, 1), value=1)[None]], p, sparsity=0.01)
    landing = 2 * (1 - p) / (2 - p)
    expected = prox(survivors.double(), p, (1 - landing / 2) * landing ** (1 - p))
    tolerance = 20 * torch.finfo(dtype).eps
    torch.testing.assert_close(result[0, :-1].double(), expected, rtol=tolerance, atol=tolerance)


def test_sparsity_at_p_one_subtracts_the_first_dropped_magnitude():
    (result,) = projected([torch.tensor([[5.0, -1, -3, 2]])], 1, sparsity=0.5)
    assert result[0].tolist() == pytest.approx([3, 0, -1, 0], abs=1e-4)


@pytest.mark.parametrize("p", [0, 0.5, 1])
@pytest.mark.parametrize("shape", [(4, 25), (400, 500)])
def test_equal_weights_meet_the_sparsity_and_keep_the_lower_indices(p, shape):
    (result,) = projected([torch.ones(shape)], p, sparsity=0.9)
    assert torch.equal(result.flatten() != 0, torch.arange(result.numel()) < result.numel() // 10)


@pytest.mark.parametrize("options", [{}, {"scope": "row"}, {"structured": True}])
def test_a_tensor_of_zeros_stays_so(options):
    for target in ({"gamma": 1}, {"sparsity": 0.5}):
        assert not projected([torch.zeros(4, 6)], 0.5, **target, **options)[0].any()


@pytest.mark.parametrize("sparsity", [0.05, 0.5, 0.8, 0.95])
def test_narrow_rows_share_out_the_survivors(sparsity):
    tensor = torch.randn(40, 1, 3, 3, dtype=torch.float64)
    (result,) = projected([tensor], 0.5, sparsity=sparsity, scope="row")
    counts = result.flatten(1).count_nonzero(dim=1)
    assert zeros(result) == pytest.approx(sparsity)
    assert counts.max() - counts.min() == 1
    gammas = result.flatten(1).abs().sqrt().sum(dim=1)
    torch.testing.assert_close(result.flatten(1), project(tensor.flatten(1), 0.5, gammas))


def test_global_sparsity_keeps_the_largest_wherever_they_are(tensors):
    result = flat(projected(tensors, 0.5, sparsity=0.9, scope="global"))
    assert set(result.nonzero().flatten().tolist()) == set(
        flat(tensors).abs().topk(87).indices.tolist()
    )


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_structured_gamma_is_the_group_projection(tensors, p):
    for result, tensor in zip(projected(tensors, p, 6, structured=True), tensors, strict=True):
        expected = project(tensor.flatten(1), p, 6, dim=None, group_dim=1)
        torch.testing.assert_close(result.flatten(1), expected)
        assert cost(result.flatten(1).double().norm(dim=1), p) <= 6 * (1 + 1e-12)


def test_structured_global_gamma_joins_filters_of_different_widths(tensors):
    def stacked(pair):
        return torch.cat([nn.functional.pad(pair[0].flatten(1), (0, 3)), pair[1]])

    results = projected(tensors, 0.5, 70, structured=True, scope="global")
    expected = project(stacked(tensors), 0.5, 70, dim=None, group_dim=1)
    torch.testing.assert_close(stacked(results), expected)


@pytest.mark.parametrize("scope", ["tensor", "global"])
def test_structured_sparsity_drops_whole_filters(scope):
    tensors = [torch.randn(60, 3, 3, 3), 0.7 * torch.randn(80, 50)]
    results = projected(tensors, 0.5, sparsity=0.7, structured=True, scope=scope)
    assert zeros(flat(results)) == pytest.approx(0.7, abs=0.005)
    for result, tensor in zip(results, tensors, strict=True):
        kept = result.flatten(1).any(dim=1)
        norms = tensor.flatten(1).norm(dim=1)
        assert result[kept].all()
        assert norms[kept].min() > norms[~kept].max()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("p", [0.1, 0.5, 1])
def test_rounding_never_leaves_the_ball(tensors, dtype, p):
    mixed = [tensors[0].to(dtype), tensors[1]]
    for gamma in range(20, 30):
        results = projected(mixed, p, gamma, scope="global")
        assert results[0].dtype == dtype
        assert 0.9 * gamma < sum(cost(result, p) for result in results) <= gamma * (1 + 1e-12)


def test_channels_last_keeps_its_layout(tensors):
    (result,) = projected([tensors[0].to(memory_format=torch.channels_last)], 0.5, sparsity=0.9)
    assert result.is_contiguous(memory_format=torch.channels_last)
    assert torch.equal(result, projected(tensors[:1], 0.5, sparsity=0.9)[0])


@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
@pytest.mark.parametrize("target", [{"sparsity": 0.9}, {"gamma": 9000}])
@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_screening_changes_nothing_even_if_the_sample_misleads(monkeypatch, p, target, scale):
    tensors = [torch.randn(300, 300).double(), torch.randn(200, 100).double()]
    for tensor in tensors:
        tensor.view(-1)[:: screening.SAMPLE_STRIDE] *= scale
    monkeypatch.setattr(routes, "SCREEN_FROM", 0)
    screened = flat(projected(tensors, p, **target, scope="global"))
    torch.testing.assert_close(
        screened, flat(projected([flat(tensors)[None]], p, **target, scope="row"))
    )


@pytest.mark.parametrize("scope", ["tensor", "global", "row"])
@pytest.mark.parametrize(
    "store",
    [torch.clone, torch.Tensor.bfloat16, lambda w: w.to(memory_format=torch.channels_last)],
)
def test_the_back_ends_agree_on_large_tensors_over_several_steps(scope, store):
    def run():
        torch.manual_seed(0)
        weights = [nn.Parameter(store(torch.randn(n, 61, 3, 3))) for n in (201, 20)]
        optimizer = torch.optim.SGD(weights, lr=0.1)
        constrain(optimizer, 0.5, sparsity=0.9, scope=scope)
        for _ in range(3):
            for weight in weights:
                weight.grad = torch.randn_like(weight)
            optimizer.step()
        return flat(weights).detach()

    with backend("torch"):
        expected = run()
    result = run()
    assert zeros(result) == pytest.approx(0.9, abs=1e-5)
    assert (result - expected).norm() < torch.finfo(result.dtype).eps * 4 * expected.norm()
