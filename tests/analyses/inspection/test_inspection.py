"""What `inspect` finds."""

from helpers import shipped

import evmarkov as ev


def test_a_cycle_of_events_is_shown_where_there_is_no_order():
    model = shipped("kitting_with_repairs", K=2)
    assert ev.compile(model).triangular_order("mu") is None
    cycle = ev.inspect(model, parameter="mu").splittings["mu"].cycle
    assert sorted(event for _, event in cycle) == ["arrive1", "arrive2", "arrive2", "repair"]
