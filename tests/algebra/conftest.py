import pytest

from maxplus._core import dense as core


@pytest.fixture(params=core.list_available_kernels())
def kernel(request):
    original_kernel = core.get_kernel_name()
    core.force_kernel(request.param)
    yield
    core.force_kernel(original_kernel)
