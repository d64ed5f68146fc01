import pytest


@pytest.fixture
def steps_of(monkeypatch):
    """Counts the steps that a kind of solver takes."""

    def watch(solver):
        steps = []
        step = solver.step
        monkeypatch.setattr(solver, "step", lambda *given: steps.append(1) or step(*given))
        return steps

    return watch
