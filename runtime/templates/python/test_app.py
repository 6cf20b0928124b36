import app
from portcullis.testing import FakeHost, Verdict

CONFIGS = {"key": "s3cret", "user": "ada"}


def test_the_right_key() -> None:
    verdict = FakeHost(app, CONFIGS).authenticate({"x-api-key": "s3cret"})
    assert verdict == Verdict("accept", id="ada", attributes={"via": "api-key"})


def test_a_wrong_key() -> None:
    verdict = FakeHost(app, CONFIGS).authenticate({"x-api-key": "guess"})
    assert verdict == Verdict("reject", reason="wrong API key")


def test_no_key() -> None:
    assert FakeHost(app, CONFIGS).authenticate({}) == Verdict("abstain")


def test_no_configs() -> None:
    assert FakeHost(app).authenticate({"x-api-key": "s3cret"}).outcome == "unavailable"
