"""The names of what a run writes into its folder."""

SETTINGS, JOURNAL = "run.json", "journal.jsonl"
JSON, CSV, EXAMPLES, CURVE = "results.json", "results.csv", "examples.png", "curve.png"
ADVERSARIAL = "adversarial"
WRITTEN = (SETTINGS, JOURNAL, JSON, CSV, EXAMPLES, CURVE, ADVERSARIAL)
