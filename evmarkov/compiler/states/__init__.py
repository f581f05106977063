"""State spaces: boxes and lists, their orders, and how they are found and lumped."""
