import pytest

from bayesmr.linalg import available_engines


@pytest.fixture(params=["builtin", "cholmod"])
def engine(request):
    if request.param not in available_engines():
        pytest.skip("scikit-sparse is not installed")
    return request.param
