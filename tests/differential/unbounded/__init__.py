"""Random unbounded models: `python -m tests.differential --unbounded FIRST LAST`.

An answer is wrong if the true value lies outside its error, if an unstable model gets a long run, or if a stable one is
called unstable.

| file | its job |
|---|---|
| `drawn.py` | A drawn model, and its model file |
| `birth_death.py`, `phases.py`, `networks.py` | The families. Each knows by construction whether its model is stable. |
| `questions.py` | What is asked of each kind of model |
| `campaign.py` | The family and the questions of a seed, and their verdicts |
| `tally.py` | The count of verdicts, and the share of stable models that were refused |

The right answers come from `birth_death.py`, `product_form.py` and `lattice.py` in `../oracle/`.
"""
