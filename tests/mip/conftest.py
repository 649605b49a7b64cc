import pytest


@pytest.fixture(autouse=True)
def without_specialists(monkeypatch):
    """These tests are about branch and cut, so the steps that may come before it get no model."""
    monkeypatch.setattr("cvxevent.routing.convex.BOXES_FROM_POINTS", float("inf"))
    monkeypatch.setattr("cvxevent.cpsat.loop.FEWEST_CLAUSES", float("inf"))
    monkeypatch.setattr("cvxevent.local.prices.FEWEST_VARIABLES", float("inf"))
