"""What can be said about the states beyond a cut. `verdicts.py` asks the questions."""
