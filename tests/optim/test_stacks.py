"""The constraint under the libraries that people train with."""

import pytest
import torch
from torch import nn

from torch_lpball import constrain

OPTIONS = {"p": 0.5, "sparsity": 0.75, "ramp_steps": 5}
STEPS, PAUSE, ACCUMULATION = 6, 3, 2


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 8))

    def forward(self, inputs):
        return {"loss": (self.layers(inputs) - inputs.flip(1)).square().mean()}


@pytest.fixture
def rows():
    return torch.randn(PAUSE * ACCUMULATION * 4, 8)


def assert_resumed_exactly(run):
    """`run(resume)` trains to the end, from the start or from the checkpoint in mid-ramp."""
    (model, constraint), (twin, resumed) = run(False), run(True)
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)
    state, twin_state = constraint.state_dict(), resumed.state_dict()
    torch.testing.assert_close(twin_state["carried"], state["carried"], rtol=0, atol=0)
    assert state["steps"] == twin_state["steps"] == STEPS
    assert [report.sparsity for report in resumed.report().values()] == [0.75, 0.75]


@pytest.mark.parametrize("prepare_first", [True, False])
def test_accelerate(accelerate, rows, tmp_path, prepare_first):
    def run(resume):
        accelerator = accelerate.Accelerator(
            cpu=True, mixed_precision="bf16", gradient_accumulation_steps=ACCUMULATION
        )
        model = Regression()
        optimizer = plain = torch.optim.AdamW(model.parameters(), lr=0.02)
        constraint = None if prepare_first else constrain(plain, **OPTIONS)
        model, optimizer = accelerator.prepare(model, optimizer)
        constraint = constraint or constrain(optimizer, **OPTIONS)
        for epoch in (0, 1):
            if resume and not epoch:
                accelerator.load_state(tmp_path)
                continue
            for batch in rows.split(4):
                with accelerator.accumulate(model):
                    accelerator.backward(model(batch)["loss"])
                    optimizer.step()
                    optimizer.zero_grad()
            if not epoch:
                accelerator.save_state(tmp_path)
        return model, constraint

    assert_resumed_exactly(run)


def test_trainer(accelerate, rows, tmp_path):
    transformers = pytest.importorskip("transformers")

    def run(resume):
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=STEPS,
            save_steps=PAUSE,
            warmup_steps=2,
            learning_rate=0.02,
            per_device_train_batch_size=4,
            gradient_accumulation_steps=ACCUMULATION,
            bf16=True,
            use_cpu=True,
            disable_tqdm=True,
        )
        data = [{"inputs": row} for row in rows]
        trainer = transformers.Trainer(Regression(), arguments, train_dataset=data)
        constraint = constrain(trainer.create_optimizer(), **OPTIONS)
        trainer.train(str(tmp_path / f"checkpoint-{PAUSE}") if resume else None)
        return trainer.model, constraint

    assert_resumed_exactly(run)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning(rows, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Regression()

        def training_step(self, batch):
            return self.model(batch)["loss"]

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), lr=0.02)
            self.constraint = constrain(optimizer, **OPTIONS)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def run(resume):
        saving = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
        trainer = lightning.Trainer(
            accelerator="cpu",
            precision="bf16-mixed",
            max_epochs=2,
            accumulate_grad_batches=ACCUMULATION,
            callbacks=[saving],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        module, saved = Module(), tmp_path / f"step={PAUSE}.ckpt"
        data = torch.utils.data.DataLoader(rows, batch_size=4)
        trainer.fit(module, data, ckpt_path=saved if resume else None, weights_only=True)
        return module, module.constraint

    assert_resumed_exactly(run)


def test_schedule_free_is_refused_before_anything_is_pruned(model, train):
    optimizer = pytest.importorskip("schedulefree").AdamWScheduleFree(model.parameters())
    constrain(optimizer, 0.5, sparsity=0.9)
    optimizer.train()
    with pytest.raises(RuntimeError, match=r"own copy of the weights.* eval\(\)"):
        train(model, optimizer, [0])
    assert model[3].weight.all()


@pytest.mark.parametrize("outer", [True, False])
def test_lookahead_that_fills_the_zeros_is_refused(model, train, outer):
    adam = torch.optim.Adam(model.parameters(), lr=0.01)
    lookahead = pytest.importorskip("timm.optim").Lookahead(adam, k=2)
    constrain(lookahead if outer else adam, 0.5, sparsity=0.9, ramp_steps=4)
    with pytest.raises(RuntimeError, match="Lookahead mixes in a copy"):
        train(model, lookahead, range(6))


@pytest.mark.filterwarnings("error")
def test_copies_that_are_used_within_the_step_are_welcome(make_model, train):
    class Lookahead(torch.optim.Optimizer):
        def __init__(self, inner):
            super().__init__(inner.param_groups, inner.defaults)
            self.inner = inner
            self.slow = {t: t.detach().clone() for t in inner.param_groups[0]["params"]}

        def step(self, closure):
            self.inner.step(closure)
            for fast, slow in self.slow.items():
                fast.data.copy_(slow.lerp_(fast.data, 0.5))

    for build in (torch.optim.ASGD, lambda params: Lookahead(torch.optim.Adam(params))):
        model = make_model()
        optimizer = build(model.parameters())
        constraint = constrain(optimizer, 0.5, sparsity=0.9)
        train(model, optimizer, range(3))
        assert [report.sparsity for report in constraint.report().values()] == [0.9] * 3


def test_a_method_that_may_put_a_copy_back_is_announced(model, train):
    class Averaging(torch.optim.ASGD):
        def use_average(self):
            for tensor, state in self.state.items():
                tensor.data.copy_(state["ax"])

    optimizer = Averaging(model.parameters())
    constrain(optimizer, 0.5, sparsity=0.9)
    with pytest.warns(RuntimeWarning, match="if use_average puts it back"):
        train(model, optimizer, [0])


def test_an_optimizer_that_runs_no_hooks_is_refused(model):
    class Bare(torch.optim.Optimizer):
        def __init__(self, params):
            self.param_groups = [{"params": list(params)}]

    with pytest.raises(TypeError, match=r"Bare\.step runs no hooks"):
        constrain(Bare(model.parameters()), 0.5, sparsity=0.9)
