"""What compiled kernels are made with. Each of its modules is offered whole.

`lanes` is a number for each of many scenarios at once, and `random` draws on lanes. `compiled`
compiles and caches the kernels, with `linking` and `checksum`, and `threads` spreads them over the
cores.
"""

from pp_netsafe.errors import NetSafeError

try:
    from pp_netsafe.simd import compiled, lanes
except (ImportError, AttributeError) as error:
    raise NetSafeError(
        f"pp-netsafe cannot build its kernels with this numba and llvmlite ({error}). "
        'Install the tested versions: pip install "numba==0.68.*" "llvmlite==0.50.*"'
    ) from error
