"""When plans start, for which request, and at what effort; on a clock that the test sets."""

import math

import pytest

from ddcbf_agent.daemon.planning.pace import Pace
from ddcbf_agent.planner import FULL, LEAN

PERIOD_S = 5e-3


def paced(planning_s, budget_s=2e-3, pace=None, first=0):
    """After 200 periods of one sounding each. It returns the time of the last request too."""
    pace = pace or Pace(budget_s)
    for period in range(first, first + 200):
        pace.note_sounding()
        pace.note_period(period * PERIOD_S)
        pace.note_job(1, 2e-4, planning_s)
    return pace, period * PERIOD_S


def test_a_quick_plan_starts_with_its_soundings():
    pace, asked_s = paced(1e-3)
    assert pace.next_plan(asked_s + 1e-4, 0, True)[1] > asked_s + 1e-3
    pace.note_sounding()
    assert pace.next_plan(asked_s + 3e-3, 1, False) == (1, asked_s + 3e-3)


def test_a_plan_that_would_miss_the_next_request_starts_after_it():
    pace, asked_s = paced(2.5e-3)
    pace.note_sounding()
    assert pace.next_plan(asked_s + 3e-3, 1, False)[1] == math.inf
    pace.note_period(asked_s := asked_s + PERIOD_S)
    periods, start_s = pace.next_plan(asked_s + 1e-4, 0, True)
    assert periods == 1 and start_s + 2.5e-3 < asked_s + PERIOD_S


def test_a_slow_planner_aims_between_the_requests_that_it_will_serve_and_recovers():
    pace, asked_s = paced(9e-3)
    assert pace.next_plan(asked_s, 0, True) == (2.5, asked_s)  # it serves the second and third
    assert pace.effort is LEAN
    assert pace.next_plan(asked_s + 1, 0, True)[1] == math.inf  # the radio has stopped
    assert paced(1e-3, pace=pace, first=200)[0].effort is FULL


def test_a_long_budget_sheds_nothing():
    assert paced(9e-3, budget_s=1)[0].effort is FULL


@pytest.mark.parametrize("budget_s", [2e-3, 1])
def test_a_backlog_of_soundings_is_skipped_on_a_short_budget_and_awaited_on_a_long_one(budget_s):
    pace, _ = paced(1e-3, budget_s)
    pace.note_job(100, 1.0, None)
    assert not pace.is_behind(1) and not pace.holds_up_request(1)
    assert (pace.is_behind(9), pace.holds_up_request(9)) == (budget_s < 1, budget_s == 1)


def test_no_problem_is_set_just_before_a_request_unless_that_stays_away():
    pace, asked_s = paced(9e-3)
    for since_s, at_once in [(4e-3, True), (4.8e-3, False), (5.5e-3, True)]:
        start_s = pace.next_plan(asked_s + since_s, 0, True)[1]
        assert (start_s == asked_s + since_s) == at_once and math.isfinite(start_s)


@pytest.mark.parametrize("budget_s", [2e-3, 1])
def test_nothing_is_planned_ahead_until_two_requests_show_when_the_next_is_due(budget_s):
    pace = Pace(budget_s)
    pace.note_period(0.0)
    assert pace.next_plan(1e-3, 0, True)[1] == math.inf
    pace.note_period(PERIOD_S)
    assert pace.next_plan(PERIOD_S + 1e-3, 0, True) == (1, PERIOD_S + 1e-3)
