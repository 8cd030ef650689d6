import jax
import pytest

from jaxgibbs.engine.compiling import compile_with


def test_options_that_this_xla_lacks_are_left_out():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert compile_with(lowered, {"xla_gone": False, "xla_gone_too": 1})(1.0) == 2


def test_any_other_failure_to_compile_is_raised():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_cpu_prefer_vector_width"):
        compile_with(lowered, {"xla_gone": False, "xla_cpu_prefer_vector_width": "wide"})
