"""A differential tester: whole models are drawn at random, and evmarkov's answers compared with a plain interpreter's.

From the root of the project, `python -m tests.differential FIRST LAST` runs those seeds and prints the tally.

| file | its job |
|---|---|
| `choices.py` | Random choices that can be replayed and shrunk |
| `formulas.py`, `events.py`, `models.py` | From choices to a model file, and its twin in plain Python |
| `oracle/` | The right answers, from the twin. It imports nothing from evmarkov. |
| `questions/` | What is asked of a model. A new analysis joins with a function and a row. |
| `paths.py` | The ways to the answer, forced on small models. A new one joins with a row. |
| `plain_kernels.py` | Generated kernels as plain Python, where compiling them all would take too long |
| `trial.py`, `verdicts.py` | One question by one path: right, refused, wrong or crash |
| `campaign.py`, `tally.py` | Which questions a seed gets, and the count of verdicts |
| `unbounded/` | With `--unbounded`: models with far modes, escapes and heavy tails, and open networks |
"""
