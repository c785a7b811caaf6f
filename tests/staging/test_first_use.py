import subprocess
import sys

PROGRAM = """
import jax, numpy as np, jaxemu as je

x = np.linspace(0, 1, 8)

def density(y):
    [getattr(je, name) for name in je.__all__]
    return je.fit_pce(x, y, degree=1, q=1, terms=2).distribution(x).log_prob(y).sum()

with jax.checking_leaks():
    traced = jax.jit(density)(x**2)
np.testing.assert_allclose(traced, density(x**2), rtol=1e-4)
"""


def test_the_first_use_of_every_name_may_lie_inside_a_trace():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
