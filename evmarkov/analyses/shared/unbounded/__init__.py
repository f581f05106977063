"""Models with unbounded variables: repeating levels (`levels.py`), or ever deeper cuts (`refinement.py`)."""
