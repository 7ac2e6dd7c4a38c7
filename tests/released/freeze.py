"""Write what users of a release may have stored. Run it once, with that release installed:

python tests/released/freeze.py tests/released/v1
"""

import inspect
import json
import pickle
import sys
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import torch
from torch import nn

from torch_lpball import LpBall, attacks, constrain, solve

PUBLIC_MODULES = ["", ".attacks", ".attacks.foolbox", ".optim", ".coding", ".coding.sklearn"]
PUBLIC_MODULES += [".cifar", ".functional", ".nn", ".autograd"]
Y = torch.tensor([[1.3, -1.1, 0.62, -0.55, 0.02, 0.9], [-0.9, 0.53, 0.58, 0.01, 0.45, 2.0]])
SIGNALS = np.sin(np.arange(240.0) ** 2).reshape(40, 6)


def layers():
    learned = {"learn_gamma": True, "learn_p": True}
    return nn.Sequential(
        LpBall(0.5, 4.0, weight=1 + torch.arange(6.0) / 9, lower=-1, **learned),
        LpBall(torch.tensor(0.7), max_norm=torch.tensor([2.0, 2.5])),
        LpBall(0.8, max_norm=1.5, learn_gamma=True),
    )


def training():
    model = nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 6))
    optimizer = torch.optim.AdamW(model.named_parameters(), lr=0.01)
    return model, optimizer, constrain(optimizer, 0.5, sparsity=0.75, ramp_steps=10)


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(Y) - Y.flip(1)).square().mean().backward()
        optimizer.step()


def describe(thing):
    """The parameters of a callable, each as its name, its kind and its default."""
    found = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_signatures():
    signatures = {}
    for module in (resolve_name(f"torch_lpball{name}") for name in PUBLIC_MODULES):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            if name.startswith("_") or name in ("Point", "is_watched", "solve_with_derivatives"):
                continue
            made_by_users = callable(thing) and name not in ("Constraint", "LpBallProjection")
            signatures[path] = describe(thing) if made_by_users else None
            for method, function in vars(thing).items() if inspect.isclass(thing) else ():
                if inspect.isfunction(function) and not method.startswith("_"):
                    signatures[f"{path}.{method}"] = describe(function)
    return signatures


def freeze(folder):
    from torch_lpball.coding.sklearn import LpDictionaryLearning

    def pickled(name, thing):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))

    torch.manual_seed(0)
    expected, stack = {}, layers()
    with torch.no_grad():
        for parameter in stack.parameters():
            parameter -= 0.1
    torch.save(stack.state_dict(), folder / "layers.pt")
    pickled("layers", stack)
    expected["layers"] = stack(Y).tolist()
    expected["gradient"] = torch.func.grad(lambda y: stack(y).sin().sum())(Y).tolist()
    program = torch.export.export(stack, (Y,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds the paths of the machine.
    torch.export.save(program, folder / "layers.pt2")

    pickled("solution", solve(Y, 0.5, 2.0))
    torch.save(solve(Y, 0.5, 2.0), folder / "solution.pt")
    labels = Y.argmax(1)
    pickled("attack", attacks.pgd(lambda x: x, Y, labels, 0.5, 1.0, bounds=(-2, 2), steps=5))

    model, optimizer, constraint = parts = training()
    train(model, optimizer, 4)
    torch.save([part.state_dict() for part in parts], folder / "checkpoint.pt")
    pickled("training", parts)
    pickled("report", constraint.report())
    train(model, optimizer, 10)
    expected["trained"] = [parameter.tolist() for parameter in model.parameters()]

    learner = LpDictionaryLearning(8, gamma=1.5, random_state=0).fit(SIGNALS)
    pickled("learner", learner)
    residuals = SIGNALS - learner.transform(SIGNALS) @ learner.components_
    expected["coding_error"] = float(np.square(residuals).sum())

    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
