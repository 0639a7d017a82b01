"""The one way in which tests choose the kernel for a likelihood of steps."""

from mpsfilter.filtering import costs
from mpsfilter.filtering.costs import Costs


def force(monkeypatch, name):
    monkeypatch.setattr(Costs, "suits_lanes", lambda self: name == "lanes")
    monkeypatch.setattr(Costs, "suits_lanes_together", lambda self, _: name == "lanes")
    monkeypatch.setattr(Costs, "suits_narrow_lanes", lambda self: False)
    monkeypatch.setattr(Costs, "is_large", lambda self: name == "tiles")
    monkeypatch.setattr(
        Costs, "word", property(lambda self: 3 if self.letters and name == "words" else 1)
    )
    monkeypatch.setattr(costs, "TABULATED", 0 if name == "tiles" else 100)
    if name in ("tables", "words"):
        monkeypatch.setattr(Costs, "in_tiles", lambda self: 1e-3)
