import signal

import pytest
from hypothesis import settings

from funnystrom_core import dispatch

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=dispatch.supported())
def instruction_set(request):
    """Each set of vector instructions that this processor runs."""
    before = dispatch.current()
    dispatch.select(request.param)
    yield request.param
    dispatch.select(before)
