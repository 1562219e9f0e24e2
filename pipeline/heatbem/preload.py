"""Imported only by the process of which a local cluster's workers are forks: what each would otherwise load itself."""

import gc
import importlib

from .settings import code_identity

gc.disable()  # importing makes many objects and no garbage
for name in ("distributed", "heatbem.api", "heatbem.sweeping"):
    importlib.import_module(name)
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
code_identity()  # of what is loaded, even if a worker is forked after an upgrade
gc.freeze()  # a collection would copy these objects' pages into each worker
gc.enable()
