import numpy as np
import pytest

from tests.compiler.support import processors, vectorised
from workers.language.backends.llvm import jit
from workers.language.backends.llvm.ir import Variable


@jit.routine
def halved_until_small(x):
    value = Variable(x)
    with x.code.loop() as loop:
        large = value.value > 1
        loop.leave_if(~large.any())
        value.value = large.where(value.value / 2, value.value)
    return value.value


@pytest.mark.parametrize("name", processors())
def test_lanes_leave_a_loop_each_in_its_own_time(name):
    x = np.arange(1.0, 20)
    run = vectorised(lambda a, b: halved_until_small(a) * b, 2, processors()[name])
    assert np.array_equal(run(x, x), x * x / 2 ** np.ceil(np.log2(x)))


def test_the_cache_is_bounded_and_a_dropped_kernel_still_runs(monkeypatch):
    monkeypatch.setattr(jit, "CACHED_CHARACTERS", 1)
    compiler = jit.compiler_for(jit.host())
    first = vectorised(lambda x: x + 0.125, 1)
    before = compiler.compilations
    vectorised(lambda x: x + 0.125, 1)
    assert compiler.compilations == before
    vectorised(lambda x: x + 0.375, 1)
    vectorised(lambda x: x + 0.125, 1)
    assert compiler.compilations == before + 2
    assert first([1.0]) == [1.125]
