"""Text, HTML, pictures and files, made from plain records. Nothing here knows a model or an analysis.

The analyses fill in the records of `estimates.py`, `records.py` and `pictures.py`. `blocks.py` decides what is shown of
them, and `text.py` and `html.py` lay it out. `files.py` saves them, and `plots.py` draws them.
"""
