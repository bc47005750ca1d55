import pytest


@pytest.fixture(autouse=True)
def _skip_what_does_not_apply(request):
    if "case" in request.fixturenames:
        for name, reason in request.getfixturevalue("case").exempt:
            if name in request.node.name:
                pytest.skip(reason)
