import json
import os
import subprocess
import sys
from pathlib import Path

LOG_CALLS = """
import os
plain = build

def build():
    model = plain()
    log = open(f"rank{os.environ['RANK']}.log", "w", buffering=1)
    model.register_forward_pre_hook(lambda _, inputs: print(len(inputs[0]), file=log))
    return model
"""


def test_two_gloo_processes_share_the_images_and_match_one(toy, attack):
    options = ["--attack", "random_search", "--steps", "20", "--batch-size", "5"]
    alone = attack(*options, out="alone")
    with open("toy_model.py", "a") as file:
        file.write(LOG_CALLS)
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --local-addr 127.0.0.1"
    rendezvous = "--rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    command = f"{torchrun} {rendezvous} -m torch_lpball.cifar -- --p 0.5 --out shared".split()
    done = subprocess.run(
        [sys.executable, *command, *toy, *options],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Clean accuracy") == 1
    assert json.loads(Path("shared/results.json").read_text()) == alone
    for rank in (0, 1):
        assert max(map(int, Path(f"rank{rank}.log").read_text().split())) == 3
