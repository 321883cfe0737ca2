import pytest

from nearcast.streams.broker import oauth
from nearcast.streams.broker.credentials import ClientCredentials
from nearcast.streams.broker.oauth import TokenError, TokenRefusedError, Tokens
from tests.support.identity import IdentityProvider


class Clock:
    now = 0.0

    def time(self):
        return self.now


@pytest.fixture
def provider():
    with IdentityProvider("client", "secret", lifetime_s=100) as running:
        yield running


def test_a_token_is_renewed_early_and_outlasts_an_outage_of_its_provider(provider, monkeypatch):
    monkeypatch.setattr(oauth, "time", clock := Clock())
    tokens = Tokens(ClientCredentials(provider.url, "client", "secret"))
    first = tokens.token()
    clock.now = 70
    assert tokens.token() == first
    clock.now = 80
    second = tokens.token()
    assert second != first
    provider.status = 503
    clock.now = 170
    assert tokens.token() == second
    clock.now = 181
    with pytest.raises(TokenError) as error:
        tokens.token()
    assert not isinstance(error.value, TokenRefusedError)


def test_the_secret_does_not_follow_a_redirect(provider):
    provider.status = 302
    with pytest.raises(TokenRefusedError, match="HTTP 302"):
        Tokens(ClientCredentials(provider.url, "client", "secret")).token()
