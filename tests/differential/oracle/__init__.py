"""The right answers, by running plain Python functions on plain numbers, state by state. Nothing here is evmarkov's."""
