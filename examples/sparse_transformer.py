"""Fine-tune a small pretrained transformer to sparse weights under Hugging Face's Trainer.

    python examples/sparse_transformer.py

The task needs no download: which package of Python's standard library is a docstring from?
"""

import argparse
import ast
import sysconfig
from pathlib import Path
from typing import Any

import transformers
from sklearn.model_selection import train_test_split

import torch_lpball

PACKAGES = ("asyncio", "email", "logging", "tkinter", "unittest")
MOST_TEXTS = 300  # From each package.
MOST_TOKENS = 24


def docstrings(package: str, count: int) -> list[str]:
    """Distinct ones, so that none is both trained and tested on."""
    texts: dict[str, None] = {}
    for path in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                texts[ast.get_docstring(node)] = None
        if len(texts) >= count:
            break
    return list(texts)[:count]


def untrained(texts: list[str]) -> tuple[Any, Any]:
    """A tiny BERT and its tokenizer, which need no download."""
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *sorted(set(" ".join(texts).lower().split()))]
    tokenizer = transformers.BertTokenizer({word: index for index, word in enumerate(words)})
    sizes = {"hidden_size": 20, "intermediate_size": 20, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=len(tokenizer), num_hidden_layers=1, num_labels=len(PACKAGES), **sizes
    )
    return transformers.BertForSequenceClassification(config), tokenizer


def pretrained(name: str) -> tuple[Any, Any]:
    classifier = transformers.AutoModelForSequenceClassification
    model = classifier.from_pretrained(name, num_labels=len(PACKAGES))
    return model, transformers.AutoTokenizer.from_pretrained(name)


def accuracy(outputs: Any) -> dict[str, float]:
    return {"accuracy": (outputs.predictions.argmax(axis=1) == outputs.label_ids).mean()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a BERT")
    parser.add_argument("--sparsity", type=float, default=0.7, help="the encoder's share of zeros")
    parser.add_argument("--out", default="sparse_transformer", help="where to save the model")
    parser.add_argument("--quick", action="store_true", help="a tiny untrained model, offline")
    args = parser.parse_args(argv)
    steps, count = (3, 5) if args.quick else (120, MOST_TEXTS)

    transformers.set_seed(0)
    pairs = [(text, i) for i, package in enumerate(PACKAGES) for text in docstrings(package, count)]
    texts = [text for text, _ in pairs]
    model, tokenizer = untrained(texts) if args.quick else pretrained(args.model)
    rows = [{**tokenizer(t, truncation=True, max_length=MOST_TOKENS), "label": i} for t, i in pairs]
    training, test = train_test_split(rows, test_size=0.2, random_state=0)

    arguments = transformers.TrainingArguments(
        args.out, max_steps=steps, learning_rate=2e-4, per_device_train_batch_size=16
    )
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=training,
        processing_class=tokenizer,
        compute_metrics=accuracy,
    )
    # The one line. Trainer's checkpoints hold the constraint, since they hold the optimizer.
    constraint = torch_lpball.constrain(
        trainer.create_optimizer(),
        p=0.5,
        sparsity=args.sparsity,
        ramp_steps=steps // 2,
        params=model.base_model.encoder,
    )
    trainer.train()
    trainer.save_model()

    reports = constraint.report().values()
    weights = sum(report.numel for report in reports)
    zeros = sum(report.sparsity * report.numel for report in reports)
    score = trainer.evaluate(test)["eval_accuracy"]
    print(f"{zeros / weights:.1%} of the encoder's {weights:,} weights are zero")
    print(f"Accuracy {score:.1%} on {len(test)} held-out docstrings. Saved in {args.out}")


if __name__ == "__main__":
    main()
