"""A kanban line: cell 1 feeds cells 2 and 3, which feed cell 4. Each cell machines parts and reworks some.

Model by Gianfranco Ciardo and Marco Tilgner. Restated as an event table from the Quantitative Verification
Benchmark Set and the PRISM Benchmark Suite, both CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/).
"""

import evmarkov as ev


def build(cards: int = 2) -> ev.Model:
    """Each cell admits at most `cards` parts."""
    m = ev.Model("kanban")
    accept = m.parameters("accept", [0.84, 0.98, 0.91, 0.77])
    rework = m.parameters("rework", [0.36, 0.42, 0.39, 0.33])
    back = m.parameter("back", 0.3)
    cells = [[m.variable(f"{name}{i}", 0, cards) for name in ("work", "fix", "done")] for i in (1, 2, 3, 4)]
    (work1, _, done1), (work2, _, done2), (work3, _, done3), (work4, _, done4) = cells
    room1, room2, room3, room4 = (sum(cell) < cards for cell in cells)

    enter = m.event("enter", {work1: work1 + 1}, room1, m.parameter("lam", 1))
    m.event("fork", {done1: done1 - 1, work2: work2 + 1, work3: work3 + 1}, (done1 > 0) & room2 & room3, 0.4)
    m.event("join", {done2: done2 - 1, done3: done3 - 1, work4: work4 + 1}, (done2 > 0) & (done3 > 0) & room4, 0.5)
    m.event("exit", {done4: done4 - 1}, done4 > 0, 0.9)
    for i, (work, fix, done) in enumerate(cells, 1):
        m.event(f"pass_{i}", {work: work - 1, done: done + 1}, work > 0, accept[i - 1])
        m.event(f"reject_{i}", {work: work - 1, fix: fix + 1}, work > 0, rework[i - 1])
        m.event(f"retry_{i}", {fix: fix - 1, work: work + 1}, fix > 0, back)

    m.measure("throughput", ev.throughput(enter))
    for i, cell in enumerate(cells, 1):
        m.measure(f"load{i}", sum(cell))
    return m
