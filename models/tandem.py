"""Two queues in series, where the first server sometimes needs a second stage.

Model by Holger Hermanns, Joachim Meyer-Kayser and Markus Siegle. Restated as an event table from the Quantitative
Verification Benchmark Set and the PRISM Benchmark Suite, both CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/).
"""

import evmarkov as ev


def build(c: int = 5) -> ev.Model:
    """Each queue holds at most c jobs."""
    m = ev.Model("tandem")
    front = m.variable("front", 0, c)
    stage = m.variable("stage", 0, 1)
    rear = m.variable("rear", 0, c)
    hand_over = {front: front - 1, rear: rear + 1, stage: 0}

    m.event("arrive", {front: front + 1}, front < c, m.parameter("lam", 4 * c))
    m.event("pass_early", hand_over, (front > 0) & (stage == 0) & (rear < c), m.parameter("early", 1.8))
    m.event("extend", {stage: 1}, (front > 0) & (stage == 0), m.parameter("extension", 0.2))
    m.event("pass_late", hand_over, (front > 0) & (stage == 1) & (rear < c), m.parameter("late", 2))
    m.event("leave", {rear: rear - 1}, rear > 0, m.parameter("kappa", 4))

    m.measure("jobs", front + rear)
    m.measure("front_full", front == c)
    m.measure("all_full", (front == c) & (rear == c) & (stage == 1))
    m.measure("rear_full", rear == c)
    m.measure("rear_has_room", rear < c)
    return m
