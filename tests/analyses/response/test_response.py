"""Response times, against closed forms and Little's law."""

import random

import pytest
from helpers import kitting, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

PART = {"arrival": "arrive1", "departure": "assemble", "queue": "x1"}


CUSTOMER = {"arrival": "arrive", "departure": "serve", "queue": "n"}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"K": 2, "C": 6, "lam": [1, 1.5]}, [1.10185257838, 1.21861197848, 0.598426852977, 0.989536739197]),
        ({"K": 3, "C": 4, "lam": [1, 1.2, 1.4]}, [1.56352070088, 2.1260640406, 0.460449567398, 0.9673482625]),
    ],
)
def test_response_times(settings, expected):
    found = ev.response(kitting(mu=2, **settings), **PART)
    assert_allclose([found.mean, found.variance, found.cdf(1), found.cdf(5)], expected, rtol=1e-10, atol=0)


def test_response_given_what_the_part_finds():
    model = kitting(K=2, C=6, lam=[1, 1.5], mu=2)

    def mean(**given):
        return ev.response(model, given=given, **PART).mean

    assert_allclose(
        [mean(x1=2, x2=2), mean(x1=1, x2=4), mean(x1=4, x2=1)], [1.71768707483, 1, 3.72437160739], rtol=1e-10, atol=0
    )
    for n in range(6):  # equations (3.2) and (3.4) of the paper on assembly-like queues
        assert_allclose(mean(x1=n, x2=n), (n + 1) / 2 + (2 / 3.5) ** n / 1.5, rtol=1e-12, atol=0)
        assert_allclose(mean(x1=n, x2=6), (n + 1) / 2, rtol=1e-12, atol=0)
    seen = ev.solve(model).distribution.reshape(7, 7)[2]
    assert_allclose(mean(x1=2), seen @ [mean(x1=2, x2=n) for n in range(7)] / seen.sum(), rtol=1e-11, atol=0)
    with pytest.raises(ev.UsageError, match="no accepted 'arrive1' that finds x1=6"):
        mean(x1=6)


@pytest.mark.parametrize("seed", range(12))
def test_littles_law(seed):
    draw, size = random.Random(seed), 1 + seed % 4
    capacities, rates = [draw.randint(1, 6) for _ in range(size)], [draw.uniform(0.5, 2) for _ in range(size)]
    model = kitting(K=size, C=capacities, lam=rates, mu=draw.uniform(0.5, 3))
    solved = ev.solve(model)
    assert_allclose(ev.response(model, **PART).mean, solved["mean1"] / solved["throughput"], rtol=1e-9, atol=0)


def test_littles_law_with_batches_in_and_out():
    m = ev.Model("batches")
    n = m.variable("n", 0, 9)
    m.event("arrive", {n: ev.minimum(n + 3, 9)}, True, 0.5)
    m.event("serve", {n: n - 2}, n > 1, 1)
    m.measure("stay", ev.mean(n) / (2 * ev.throughput("serve")))
    assert_allclose(ev.response(m, **CUSTOMER).mean, ev.solve(m)["stay"], rtol=1e-11, atol=0)


def test_events_that_are_not_the_queues_own_are_refused():
    for model, names, message in (
        (shipped("kitting_with_repairs", K=2), PART, "'repair' also drains x1"),
        (kitting(K=2), PART | {"arrival": "arrive2"}, "never raises x1"),
        (kitting(K=2), PART | {"arrival": "assemble", "departure": "arrive1"}, "'arrive1' raises x1"),
        (kitting(K=2), PART | {"queue": "x3"}, "no variable 'x3'"),
    ):
        with pytest.raises(ev.EvmarkovError, match=message):
            ev.response(model, **names)


def test_several_servers_are_refused_unless_order_is_promised():
    m = ev.Model("two servers")
    n = m.variable("n", 0, 2)
    m.event("arrive", {n: n + 1}, n < 2, 1)
    m.event("serve", {n: n - 1}, n > 0, n)
    with pytest.raises(ev.ModelError, match="overtake"):
        ev.response(m, **CUSTOMER)
    assert_allclose(ev.response(m, in_order=True, **CUSTOMER).mean, 1, rtol=1e-12, atol=0)
