"""A server that visits n stations in a ring. Each station holds at most one job.

Model by Oliver C. Ibe and Kishor Trivedi. Restated as an event table from the Quantitative Verification Benchmark
Set and the PRISM Benchmark Suite, both CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/).
"""

import evmarkov as ev


def build(n: int = 3) -> ev.Model:
    """n stations."""
    m = ev.Model("polling")
    lam = m.parameter("lam", 1 / n)
    gamma = m.parameter("gamma", 200)
    mu = m.parameter("mu", 1)
    at = m.variable("at", 1, n)
    busy = m.variable("busy", 0, 1)
    jobs = m.variables("job", 0, [1] * n)

    for i, job in enumerate(jobs, 1):
        following = i % n + 1
        m.event(f"arrive_{i}", {job: 1}, job == 0, lam)
        m.event(f"skip_{i}", {at: following}, (at == i) & (busy == 0) & (job == 0), gamma)
        m.event(f"begin_{i}", {busy: 1}, (at == i) & (busy == 0) & (job == 1), gamma)
        m.event(f"finish_{i}", {at: following, busy: 0, job: 0}, (at == i) & (busy == 1), mu)

    m.measure("waiting1", (jobs[0] == 1) & ((at != 1) | (busy == 0)))
    m.measure("serving1", (busy == 1) & (at == 1))
    m.measure("serving2", (busy == 1) & (at == 2))
    m.measure("completions1", ev.throughput("finish_1"))
    m.measure("checking1", (at == 1) & (busy == 0))
    return m
