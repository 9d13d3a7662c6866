import pytest
from hypothesis import settings

from funnystrom_core import dispatch

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=dispatch.supported())
def instruction_set(request):
    """Each set of vector instructions that this processor runs."""
    before = dispatch.current()
    dispatch.select(request.param)
    yield request.param
    dispatch.select(before)
