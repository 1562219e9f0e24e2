# heatbem's defaults. Your own Dask settings override them: ~/.config/dask/*.yaml, DASK_* variables
# or dask.config.set. docs/cluster.md explains each.
heatbem:
  keep-blocks: true       # false drops a step's operator blocks once it is finished
  progress: true          # false shows nothing within a step
  checkpoint-after: 60s   # a solve that has lasted so long stores its products
  parts: null             # that a large step is cut into; null chooses by size
  memory-limit: null      # such as 16GB or 50%; null asks the machine or the workers
  disk-limit: null        # for the whole store; null asks the file system
  worker-timeout: 60s     # how long to wait while a cluster has no worker
  storage-options: {}     # for fsspec, when the store is a URL

# Only the command line and the local cluster that it starts get these. Importing heatbem does not set them.
distributed:
  nanny:
    pre-spawn-environ:
      MALLOC_ARENA_MAX: 1               # threads then reuse the memory that others have freed
      MALLOC_TRIM_THRESHOLD_: 268435456 # freed memory is kept, since faulting it in again is slow
      MALLOC_MMAP_THRESHOLD_: 33554432  # and so are freed arrays up to this size
  scheduler:
    allowed-failures: 10  # a solve runs for long, and so may see several workers die
