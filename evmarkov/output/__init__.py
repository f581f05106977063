"""Text, HTML, pictures and files, from plain records. Nothing here knows a model or a result."""
