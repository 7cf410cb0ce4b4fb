"""`fabroute compile`."""

import time

from fabroute.jobs.cli.console import progress, say
from fabroute.server.routing.kernels import workers
from fabroute.storage.errors import FabrouteError


def compile_kernels() -> None:
    """Compile the routing code now, so that the first rebuild or call does not wait. It needs no database.

    Run it after an install or in an image build, as the user who will run fabroute.
    """
    began = time.monotonic()
    with progress() as step:
        step("Compiling the routing code")
        from fabroute.server.routing.kernels.cache import KernelCache
        from fabroute.server.routing.training.rehearsal import rehearse

        if not all(isinstance(kernel._cache, KernelCache) for kernel in workers.kernels):
            raise FabrouteError(
                "There is no writable folder for the compiled code. Set NUMBA_CACHE_DIR to one, and set it "
                "again whenever you run fabroute."
            )
        workers.compile_in_workers()
        step("Checking the result")
        workers.work_with_others(None)
        rehearse()
    say(f"The routing code is compiled. It took {time.monotonic() - began:.0f} s.")
