import pytest

from polars_mecor.methods.regcal import comparison


@pytest.fixture(autouse=True)
def always_refined(request, monkeypatch):
    """A test with "refined" in its name gets the refined estimate, however near the textbook's it is."""
    if "refined" in request.node.name:
        monkeypatch.setattr(comparison, "WORTH_REFINING", -1)
        monkeypatch.setattr(comparison, "SIGNIFICANT_Z", -1)
        monkeypatch.setattr(comparison, "is_large", lambda subject, error: error[0] < -1)
